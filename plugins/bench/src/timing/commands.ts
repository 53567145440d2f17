/** `bench run` and `bench compare`. */
import { type Command, type CommandContext, type CommandOption, formatTable, printable } from '@xdpchain/core';
import type { Program } from '@xdpchain/core/bpf';
import { decimal, flowFlags, integer, resultFlags } from '../flags.js';
import { withCommas } from '../monitor/output.js';
import { isResultsFile, publishResults, type Results, readResults, toResults } from '../results/bmf.js';
import { compareResults, formatComparisons } from '../results/compare.js';
import { usage } from '../usage.js';
import { openTarget } from './targets.js';
import { MAX_REPEAT, type SubjectTiming, timePrograms } from './time-programs.js';
import { trafficOf } from './traffic.js';

const timingFlags: CommandOption[] = [
  { flags: '--capture <file>', description: 'Take the frames from a pcap or pcapng file' },
  ...flowFlags,
  {
    flags: '--interface <name>',
    description: 'Which interface of a configuration, or the one that plugins are told of',
  },
  { flags: '-n, --prog-name <name>', description: "Which function of an object (default: the object's first)" },
  { flags: '--section <name>', description: 'Which ELF section of an object' },
  {
    flags: '--set <key=value>',
    description: "A plugin's option or an object's global variable, in YAML",
    repeatable: true,
  },
  { flags: '--rounds <n>', description: 'Timed rounds (default: 400)', parse: integer(1, 1e6) },
  {
    flags: '--repeat <n>',
    description: 'Packets in a round (default: a quarter of a millisecond)',
    parse: integer(1, MAX_REPEAT),
  },
];

/** Times the programs, and says how: under the table, or on stderr beside JSON. */
async function time(context: CommandContext, programs: Iterable<[string, Program]>) {
  const { frames, description } = await trafficOf(context);
  const { rounds, repeat } = context.options as { rounds?: number; repeat?: number };
  const timing = await timePrograms(Object.fromEntries(programs), {
    frames,
    rounds,
    repeat,
    namespace: context.namespace,
  });
  const method =
    `Method: kernel test runs on ${description}; each packet is restored and the flow varied.\n` +
    `Median and quartiles of ${timing.rounds} interleaved rounds, less the harness's own ${timing.harness.value.toFixed(1)} ns.`;
  if (context.json) process.stderr.write(`${method}\n`);
  return { subjects: timing.subjects, method };
}

function formatVerdicts({ verdicts, packets }: SubjectTiming): string {
  return Object.entries(verdicts)
    .sort(([, a], [, b]) => b - a)
    .map(([verdict, count]) => `${verdict} ${Number(((100 * count) / packets).toPrecision(3))}%`)
    .join(', ');
}

export const runCommand: Command = {
  name: 'run',
  summary: 'Time objects, plugins or a configuration, in nanoseconds per packet',
  description: 'Nothing is attached. Several objects and plugins make one chain, and each member is also timed alone.',
  arguments: '<target...>',
  options: [...timingFlags, ...resultFlags],
  async run(context) {
    await using target = await openTarget(context, context.args.target as string[]);
    const { subjects, method } = await time(context, target.programs);
    const timed = [...target.programs.keys()].map((name) => [name, subjects[name] as SubjectTiming] as const);
    const rows = timed.map(([name, timing]) => {
      const [value, lower, upper] = Object.values(timing.nanoseconds).map((figure: number) => figure.toFixed(1));
      return [printable(name), `${value}`, `${lower} to ${upper}`, withCommas(timing.packets), formatVerdicts(timing)];
    });
    const results = toResults(timed.map(([name, { nanoseconds }]) => [name, nanoseconds]));
    const table = formatTable(['Benchmark', 'ns/packet', 'Spread', 'Packets', 'Verdicts'], rows);
    await publishResults(context, results, `${table}\n\n${method}`);
  },
};

/** Both targets' rows go under the second's name, so that they pair up. */
async function timeBoth(context: CommandContext, words: string[]): Promise<[Results, Results, string]> {
  await using before = await openTarget(context, words.slice(0, 1));
  await using after = await openTarget(context, words.slice(1));
  const sides = [before, after].map(({ name, programs }, side) =>
    Array.from(programs, ([label, program]) => ({
      key: `${side}${label}`,
      row: after.name + label.slice(name.length),
      program,
    })),
  );
  const { subjects, method } = await time(
    context,
    sides.flat().map(({ key, program }) => [key, program]),
  );
  const [old, now] = sides.map((side) =>
    toResults(side.map(({ key, row }) => [row, (subjects[key] as SubjectTiming).nanoseconds])),
  );
  return [old as Results, now as Results, `\n\n${method}`];
}

function refuseTimingFlags({ options }: CommandContext): void {
  for (const { flags, default: fallback } of timingFlags) {
    const long = /--([\w-]+)/.exec(flags)?.[1] ?? '';
    const value = options[long.replace(/-(\w)/g, (_, letter: string) => letter.toUpperCase())];
    if (value !== fallback) throw usage(`--${long} is for timing programs, and these are results that were saved.`);
  }
}

export const compareCommand: Command = {
  name: 'compare',
  summary: 'Compare two results, or two objects timed in one run; exit 1 on a regression',
  description: 'Give two files that "bench run -o" wrote, or two objects, plugins or configurations.',
  arguments: '<before> <after>',
  options: [
    {
      flags: '-t, --threshold <percent>',
      description: 'The worsening allowed',
      parse: (text) => decimal(0, 1e6)(text.replace(/%$/, '')),
      default: 10,
    },
    { flags: '--tolerance <ns>', description: 'Latencies this close are equal', parse: decimal(0, 1e9), default: 1 },
    ...timingFlags,
  ],
  async run(context) {
    const words = [context.args.before, context.args.after] as [string, string];
    const [firstSaved, secondSaved] = await Promise.all(words.map(isResultsFile));
    if (firstSaved !== secondSaved) {
      // A file that can't be read is the likelier mistake, so let that be said first.
      await readResults(words[firstSaved ? 0 : 1]);
      throw usage('Give two result files, or two programs. "bench run -o FILE" makes a result file of a program.');
    }
    if (firstSaved) refuseTimingFlags(context);
    const [before, after, method] = firstSaved
      ? [await readResults(words[0]), await readResults(words[1]), '']
      : await timeBoth(context, words);
    const { threshold: percent, tolerance: nanoseconds } = context.options as { threshold: number; tolerance: number };
    const comparisons = compareResults(before, after, { percent, nanoseconds });
    const regressions = comparisons.filter(({ outcome }) => outcome === 'regressed').length;
    const verdict = `${regressions ? `${regressions} regressed` : 'Nothing regressed'} by more than ${percent}% and the tolerance.`;
    context.report(
      { thresholdPercent: percent, regressions, comparisons },
      () => `${formatComparisons(comparisons)}${method}\n\n${verdict}`,
    );
    return regressions ? 1 : 0;
  },
};
