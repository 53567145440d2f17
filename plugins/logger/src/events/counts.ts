import type { BpfMap } from '@xdpchain/core/bpf';

/** What the kernel did with the packets that matched, since the member was loaded. */
export interface Counts {
  /** The sum of the others. */
  matched: number;
  /** Put in the ring. */
  queued: number;
  /** The ring was full. */
  lost: number;
  sampledOut: number;
  rateLimited: number;
}

export type Tallies = BpfMap<number, Record<'queued' | 'lost' | 'sampled_out' | 'rate_limited', bigint>[]>;
export type Ledger = BpfMap<number, Record<'format' | 'lost' | 'suppressed', bigint>>;

export function readCounts(tallies: Tallies): Counts {
  const counts = { matched: 0, queued: 0, lost: 0, sampledOut: 0, rateLimited: 0 };
  for (const cpu of tallies.get(0) ?? []) {
    counts.queued += Number(cpu.queued);
    counts.lost += Number(cpu.lost);
    counts.sampledOut += Number(cpu.sampled_out);
    counts.rateLimited += Number(cpu.rate_limited);
  }
  counts.matched = counts.queued + counts.lost + counts.sampledOut + counts.rateLimited;
  return counts;
}
