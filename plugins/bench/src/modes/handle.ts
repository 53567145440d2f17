import type { Metric, PluginMember } from '@xdpchain/core';
import { Program } from '@xdpchain/core/bpf';
import { type Count, totalsOf } from '../monitor/counts.js';
import { activeEntries } from '../monitor/per-cpu.js';
import type { BenchOptions } from './options.js';
import { mapValue } from './prepare.js';

type Member = Pick<PluginMember<BenchOptions>, 'options' | 'map'>;

const RECEIVE_COUNTS_SIZE = 64;
const STRESS_QUEUE_SIZES = [1024, 8, 16_000];

export interface BenchHandle {
  /** Since the member was added or last replaced. */
  stats(): { packets: number; drops: number; errors: number };
  /** @internal */
  counts(): Count[];
  /** @internal */
  cpumapId(): number;
  /** @internal Replaces the first CPU's queue and thread a few times, under traffic. */
  stress(): void;
}

function readCounts(member: Member): Count[] {
  const { options } = member;
  const counts: Count[] = [];
  for (const { cpu, values } of activeEntries(member.map('.bss'), RECEIVE_COUNTS_SIZE)) {
    const [packets = 0, drops = 0, errors = 0] = values;
    // Outside redirect-cpu, the third counter holds aborted frames, which the kernel reports as exceptions.
    const lost = options.mode === 'redirect-cpu' ? { drops, errors } : { drops: 0, errors: 0 };
    if (options.mode === 'drop') lost.drops = packets - errors;
    counts.push({ counter: 'receive', cpu, packets, ...lost });
  }
  for (const { key, cpu, values } of options.rxqStats ? activeEntries(member.map('queues')) : []) {
    const [packets = 0, aborted = 0] = values;
    const drops = options.mode === 'drop' ? packets - aborted : 0;
    counts.push({ counter: 'rxq', queue: key.readUInt32LE(), cpu, packets, drops });
  }
  return counts;
}

export function createHandle(member: Member): BenchHandle {
  const counts = () => readCounts(member);
  return {
    counts,
    stats() {
      const { received, rxDropped, errors } = totalsOf(counts());
      return { packets: received, drops: rxDropped, errors };
    },
    cpumapId: () => member.map('cpus').info.id,
    stress() {
      const [cpus, cpu] = [member.map('cpus'), member.options.cpus?.[0] ?? 0];
      const programId = cpus.getRaw(cpu)?.readUInt32LE(4);
      using remote = programId ? Program.fromId(programId) : undefined;
      for (const size of STRESS_QUEUE_SIZES) cpus.set(cpu, mapValue(size, remote?.fd ?? 0));
    },
  };
}

export function metricsOf(handle: BenchHandle): Metric[] {
  const { packets, drops, errors } = handle.stats();
  const counter = (name: string, help: string, value: number): Metric => ({
    name,
    help,
    type: 'counter',
    samples: [{ value }],
  });
  return [
    { ...counter('packets_total', 'Packets that reached the bench member.', packets), headline: true },
    counter('drops_total', 'Packets that it dropped.', drops),
    counter('errors_total', 'Packets for which redirect-cpu had no CPU.', errors),
  ];
}
