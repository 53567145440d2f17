/** Runs packets through a sandbox, and counts what becomes of them. */
import { isSystemError } from '@xdpchain/bpf';
import type { Sandbox, TraceResult } from '../api.js';
import type { XdpchainError } from '../errors.js';
import { ETHERNET_HEADER_BYTES } from './ethernet.js';
import type { CapturedPacket } from './packet.js';

type Verdict = TraceResult['verdict'];

/** The most that a kernel test run takes: a page and 17 fragments of a page each. No page is over 64 KiB. */
const MAX_FRAME_BYTES = 18 * 65_536;
const ALWAYS_FITS_BYTES = 3000;

export type SkipReason = 'link-type' | 'cut-short' | 'too-short' | 'too-long';

export type Outcome = { packet: CapturedPacket } & ({ trace: TraceResult } | { skipped: SkipReason });

export interface ReplaySummary {
  packets: number;
  verdicts: Partial<Record<Verdict, number>>;
  /** In the chain's order. `decided` counts the packets whose final verdict was the member's. */
  members: { name: string; decided: number; verdicts: Partial<Record<Verdict, number>> }[];
  skipped: Partial<Record<SkipReason, number>>;
  /** Why the capture could not be read to its end, or null. */
  incomplete: { code: string; message: string } | null;
}

export interface TraceOptions {
  /** Fill packets that the capture cut short with zeros, instead of skipping them. */
  pad?: boolean;
  signal?: AbortSignal;
  onPacket(outcome: Outcome): void;
}

function runPacket(sandbox: Sandbox, packet: CapturedPacket, pad: boolean): Outcome {
  const { frame, missingBytes } = packet;
  if (!frame) return { packet, skipped: 'link-type' };
  if (missingBytes > 0 && !pad) return { packet, skipped: 'cut-short' };
  const length = frame.length + missingBytes;
  if (length < ETHERNET_HEADER_BYTES) return { packet, skipped: 'too-short' };
  if (length > MAX_FRAME_BYTES) return { packet, skipped: 'too-long' };
  try {
    return { packet, trace: sandbox.trace(missingBytes > 0 ? Buffer.concat([frame], length) : frame) };
  } catch (error) {
    // The limit depends on the kernel's page size and its number of fragments.
    const isRefused = length > ALWAYS_FITS_BYTES && isSystemError(error, 'ENOMEM', 'EINVAL', 'E2BIG', 'ENOSPC');
    if (isRefused) return { packet, skipped: 'too-long' };
    throw error;
  }
}

function increment<Key extends string>(counts: Partial<Record<Key, number>>, key: Key): void {
  counts[key] = (counts[key] ?? 0) + 1;
}

function tally(summary: ReplaySummary, outcome: Outcome): void {
  summary.packets++;
  if ('skipped' in outcome) {
    increment(summary.skipped, outcome.skipped);
    return;
  }
  const { verdict, steps, by } = outcome.trace;
  increment(summary.verdicts, verdict);
  // Members run in order, so steps and members line up even where two share a name.
  for (const [index, step] of steps.entries()) {
    const member = summary.members[index];
    if (!member) continue;
    increment(member.verdicts, step.verdict);
    if (by !== null && index === steps.length - 1) member.decided++;
  }
}

export async function tracePackets(
  sandbox: Sandbox,
  packets: AsyncIterable<CapturedPacket>,
  { pad = false, signal, onPacket }: TraceOptions,
): Promise<ReplaySummary> {
  const members = (sandbox.stats() ?? []).map(({ name }) => ({ name, decided: 0, verdicts: {} }));
  const summary: ReplaySummary = { packets: 0, verdicts: {}, members, skipped: {}, incomplete: null };
  try {
    for await (const packet of packets) {
      if (signal?.aborted) break;
      const outcome = runPacket(sandbox, packet, pad);
      tally(summary, outcome);
      onPacket(outcome);
    }
  } catch (error) {
    if (signal?.aborted) return summary;
    const { code, message } = error as XdpchainError;
    if (code !== 'CAPTURE_TRUNCATED' && (code !== 'CAPTURE_INVALID' || summary.packets === 0)) throw error;
    summary.incomplete = { code, message };
  }
  return summary;
}
