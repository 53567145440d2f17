/** The ring's records, as bpf/events.h lays them out. Offsets count 32-bit words. */
import { ACTIONS, type Action } from '@xdpchain/core';

/** The version of this layout and of the ledger's, which outlive a reader. */
export const FORMAT = 1;
export const MAX_SNAPLEN = 0xffff;

export const TIME_LOW = 0;
export const TIME_HIGH = 1;
export const IFINDEX = 2;
export const QUEUE = 3;
export const VERDICT = 4;
export const MEMBER_KEY = 5;
/** Each length is followed by the count of bytes captured. */
export const ENTRY_LENGTH = 6;
export const EXIT_LENGTH = 8;
export const HEADER_WORDS = 10;

/** What an observer reads, with no member, on an engine that can't tell the verdict. */
const VERDICT_UNTOLD = 0xffffffff;

/** `XDP_UNKNOWN` is a return value that is no verdict; the kernel drops the packet. */
export type Verdict = Action | 'XDP_UNKNOWN';
export const VERDICTS = [...ACTIONS, 'XDP_UNKNOWN'] as const;

export function verdictName(verdict: number, memberKey: number): Verdict | null {
  return verdict === VERDICT_UNTOLD && memberKey === 0 ? null : (ACTIONS[verdict] ?? 'XDP_UNKNOWN');
}

/** The words that a frame of `captured` bytes takes in a record. */
export function frameWords(captured: number): number {
  return ((captured + 7) >>> 3) << 1;
}
