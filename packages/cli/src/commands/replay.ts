import { ACTIONS, type Command, formatTable, printable, readConfiguration, XdpchainError } from '@xdpchain/core';
import { loadReplay, type Outcome, type ReplaySummary, type SkipReason } from '@xdpchain/core/internal';

const VERDICTS = [...ACTIONS, 'XDP_UNKNOWN'] as const;

const SKIP_REASONS: Record<SkipReason, string> = {
  'link-type': 'not Ethernet, IP or a Linux cooked form of them',
  'cut-short': 'cut short by the snapshot length; --pad fills them with zeros and runs them',
  'too-short': 'shorter than an Ethernet header',
  'too-long': 'longer than a kernel test run takes',
};

interface Options {
  config: string;
  interface?: string;
  write?: string;
  verdict?: string[][];
  summary?: boolean;
  pad?: boolean;
}

function parseVerdict(text: string): string {
  const verdict = VERDICTS.find(
    (name) =>
      name ===
      text
        .trim()
        .toUpperCase()
        .replace(/^(XDP_)?/, 'XDP_'),
  );
  if (!verdict) throw new XdpchainError('USAGE', `The verdicts are ${VERDICTS.join(', ')}.`);
  return verdict;
}

function packetData(outcome: Outcome): object {
  const packet = outcome.packet.number;
  if ('skipped' in outcome) return { packet, verdict: null, by: null, steps: [], skipped: outcome.skipped };
  const { verdict, by, steps } = outcome.trace;
  return { packet, verdict, by, steps };
}

function packetText(outcome: Outcome): string {
  if ('skipped' in outcome) return `${outcome.packet.number} skipped: ${outcome.skipped}`;
  const { verdict, by, steps } = outcome.trace;
  const decisions = steps.map((step) => `${step.name}: ${step.verdict}`).join(', ');
  return printable(`${outcome.packet.number} ${verdict}${by === null ? '' : ` by ${by}`}  ${decisions}`.trimEnd());
}

function summaryText({ packets, verdicts, members, skipped }: ReplaySummary): string {
  const skips = Object.entries(skipped) as [SkipReason, number][];
  const totals = VERDICTS.flatMap((verdict) => (verdicts[verdict] ? [`${verdicts[verdict]} ${verdict}`] : []));
  if (skips.length > 0) totals.push(`${skips.reduce((sum, [, count]) => sum + count, 0)} skipped`);
  const lines = [`${packets} packet${packets === 1 ? '' : 's'}${totals.length > 0 ? `: ${totals.join(', ')}` : ''}`];
  for (const [reason, count] of skips) lines.push(`${count} skipped as ${reason}: ${SKIP_REASONS[reason]}`);

  const columns = VERDICTS.filter((verdict) => members.some((member) => member.verdicts[verdict]));
  const rows = members.map(({ name, decided, verdicts: counts }) => [
    name,
    ...columns.map((verdict) => counts[verdict] ?? 0),
    decided,
  ]);
  if (columns.length > 0) lines.push('', formatTable(['Member', ...columns, 'Decided'], rows));
  return lines.join('\n');
}

export default {
  name: 'replay',
  summary: "Run a capture through a configuration's chain, without attaching it",
  description:
    'Tells what each member decided for each packet of a pcap or pcapng file, then a summary. "-" is standard input. ' +
    'The chain has maps of its own, so live chains are not touched.',
  arguments: '<capture>',
  options: [
    { flags: '--config <file>', description: 'the configuration', required: true },
    { flags: '--interface <name>', description: 'whose chain to build, if the configuration lists several' },
    { flags: '-w, --write <file>', description: 'write the resulting frames: pcap if named *.pcap, else pcapng' },
    {
      flags: '--verdict <verdict>',
      description: 'print and write only packets with this verdict',
      parse: (text) => text.split(',').map(parseVerdict),
      repeatable: true,
    },
    { flags: '--summary', description: 'print the summary alone' },
    { flags: '--pad', description: 'fill packets that the snapshot length cut short with zeros, and run them' },
  ],
  foreground: true,
  async run(context) {
    const options = context.options as unknown as Options;
    const capture = context.args.capture as string;
    if (capture === '-' && options.config === '-') {
      throw new XdpchainError('USAGE', 'Only one of the capture and the configuration can come from standard input.');
    }
    if (options.write === '-') throw new XdpchainError('USAGE', '-w needs a file: the results go to standard output.');

    const { replayCapture } = await loadReplay();
    const summary = await replayCapture(capture, await readConfiguration(options.config, context.chainOptions), {
      chainOptions: context.chainOptions,
      configurationFile: options.config,
      interface: options.interface,
      output: options.write,
      verdicts: options.verdict?.length ? options.verdict.flat() : undefined,
      pad: options.pad,
      signal: context.signal,
      onPacket(outcome) {
        if (!options.summary) context.report(packetData(outcome), () => packetText(outcome));
      },
    });

    const { incomplete } = summary;
    const damaged = incomplete?.code === 'CAPTURE_INVALID';
    if (incomplete && !damaged) context.log.warn(`${incomplete.message} Its whole packets were replayed.`);
    const last = { type: 'summary', ...summary };
    // Under --json, every line on stdout is a packet.
    if (context.json && !options.summary) process.stderr.write(`${JSON.stringify(last)}\n`);
    else context.report(last, () => `${options.summary ? '' : '\n'}${summaryText(summary)}`);
    if (damaged) throw new XdpchainError(incomplete.code, incomplete.message);
  },
} satisfies Command;
