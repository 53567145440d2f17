import type { Batch } from './batch.js';
import { type Headers, readHeaders } from './headers.js';
import type { Names } from './names.js';
import * as layout from './record.js';

export interface CapturedFrame {
  /** The frame's whole length, which is more than `data` holds when `snaplen` cut it. */
  length: number;
  data: Buffer;
}

/** One packet. The header fields and `length` describe `entry` where there is one, and otherwise `exit`. */
export interface PacketEvent extends Headers {
  /** Nanoseconds since 1970. */
  timeNs: bigint;
  /** On a bond, the port on which the packet arrived. */
  interface: string;
  queue: number;
  length: number;
  /** Null where the engine can't tell. */
  verdict: layout.Verdict | null;
  /** The member whose verdict was final; null when the packet ran off the end of the chain. */
  by: string | null;
  /** The frame as it arrived. */
  entry: CapturedFrame | null;
  /** The frame as it left the chain. */
  exit: CapturedFrame | null;
}

/** The event's frames are views of the batch: copy them to keep them. */
export function readEvent(batch: Batch, index: number, names: Names, clockOffset: bigint): PacketEvent {
  const start = batch.starts[index] as number;
  const word = (field: number): number => batch.words[start + field] as number;
  const frame = (lengthField: number, skippedWords: number): CapturedFrame | null => {
    const [length, at] = [word(lengthField), (start + layout.HEADER_WORDS + skippedWords) * 4];
    return length ? { length, data: batch.bytes.subarray(at, at + word(lengthField + 1)) } : null;
  };
  const entry = frame(layout.ENTRY_LENGTH, 0);
  const exit = frame(layout.EXIT_LENGTH, layout.frameWords(word(layout.ENTRY_LENGTH + 1)));
  const described = entry ?? exit ?? { length: 0, data: Buffer.alloc(0) };
  const { proto, src, dst, sport, dport, vlans, fragment } = readHeaders(described.data);
  return {
    timeNs: batch.bytes.readBigUInt64LE((start + layout.TIME_LOW) * 4) + clockOffset,
    interface: names.interface(word(layout.IFINDEX)),
    queue: word(layout.QUEUE),
    proto,
    src,
    dst,
    sport,
    dport,
    vlans,
    fragment,
    length: described.length,
    verdict: layout.verdictName(word(layout.VERDICT), word(layout.MEMBER_KEY)),
    by: names.member(word(layout.MEMBER_KEY)),
    entry,
    exit,
  };
}
