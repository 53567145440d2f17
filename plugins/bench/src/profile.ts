import { type Command, printable, XdpchainError } from '@xdpchain/core';
import { enableRunStatistics, Program } from '@xdpchain/core/bpf';
import { describeOffloads } from './devices.js';
import { durationFlag, intervalFlag, resultFlags } from './flags.js';
import { intervals, now } from './intervals.js';
import { summaryLine, withCommas } from './monitor/output.js';
import { publishResults, toResults } from './results/bmf.js';

/** A program's run time and count since they were last taken. */
class Meter implements Disposable {
  readonly #program: Program;
  #last = { runTimeNs: 0n, runCount: 0n };

  constructor(readonly id: number) {
    this.#program = Program.fromId(id);
    this.take();
  }

  take(): { nanoseconds: number; packets: number } {
    const [before, current] = [this.#last, this.#program.info()];
    this.#last = current;
    return {
      nanoseconds: Number(current.runTimeNs - before.runTimeNs),
      packets: Number(current.runCount - before.runCount),
    };
  }

  [Symbol.dispose](): void {
    this.#program.close();
  }
}

export const profileCommand: Command = {
  name: 'profile',
  summary: "Measure what a live interface's programs cost per packet",
  description: "Reads the kernel's run_time_ns and run_cnt, which are switched on only while this command runs.",
  arguments: '<ifname>',
  options: [intervalFlag(1), { ...durationFlag, default: 5 }, ...resultFlags],
  foreground: true,
  async run(context) {
    const { namespace, signal } = context;
    const options = context.options as { interval: number; duration: number; name?: string };
    const device = namespace.interface(context.args.ifname as string);
    const name = printable(device.name);
    const attachedId = (xdp = namespace.findInterface(device.index)?.xdp) => xdp?.native ?? xdp?.skb;
    const firstId = attachedId(device.xdp);
    if (!firstId) throw new XdpchainError('BENCH_IDLE', `${name} runs no XDP program. Load one, and send it traffic.`);
    const setting = `${device.xdp.native ? 'native' : 'skb'} mode (${describeOffloads(namespace, device)})`;

    const samples: { nanoseconds: number; packets: number }[] = [];
    using _statistics = enableRunStatistics();
    let meter = new Meter(firstId);
    const start = now();
    try {
      context.ready(`profiling ${name} in ${setting}`);
      for await (const _ of intervals({ ...options, signal })) {
        samples.push(meter.take());
        const id = attachedId();
        if (!id || id === meter.id) continue;
        context.log.warn(`The program on ${name} has changed; the figures cover both.`);
        meter[Symbol.dispose]();
        meter = new Meter(id);
      }
    } finally {
      meter[Symbol.dispose]();
    }

    const busy = samples.filter(({ packets }) => packets > 0);
    if (busy.length === 0) {
      const message = `No packet reached ${name}. Profile it under traffic.`;
      if (!signal.aborted) throw new XdpchainError('BENCH_IDLE', message);
      return context.report({}, () => message);
    }
    const total = (key: 'nanoseconds' | 'packets') => busy.reduce((sum, sample) => sum + sample[key], 0);
    const costs = busy.map(({ nanoseconds, packets }) => nanoseconds / packets).sort((a, b) => a - b);
    const cost = { value: total('nanoseconds') / total('packets'), lower: costs[0] ?? 0, upper: costs.at(-1) ?? 0 };
    const seconds = now() - start;
    const text = [
      summaryLine('Duration', `${seconds.toFixed(1)}s`),
      summaryLine('Packets', withCommas(total('packets'))),
      summaryLine(
        'ns/packet',
        `${cost.value.toFixed(1)} (intervals: ${cost.lower.toFixed(1)} to ${cost.upper.toFixed(1)})`,
      ),
      summaryLine('Share of one CPU', `${(total('nanoseconds') / seconds / 1e7).toFixed(2)}%`),
      `Method: the kernel's run_time_ns and run_cnt, which include a reading of the clock; ${setting}.`,
    ];
    await publishResults(context, toResults([[options.name ?? device.name, cost]]), text.join('\n'));
  },
};
