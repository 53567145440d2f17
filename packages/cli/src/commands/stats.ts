import { type Command, formatTable, type MemberStats, printable, XdpchainError } from '@xdpchain/core';

function describe(programs: MemberStats[]): string {
  const rows = programs.flatMap(({ name, id, verdicts }) => {
    const seen = Object.entries(verdicts).filter(([, { packets }]) => packets > 0);
    return seen.length === 0
      ? [[name, id, '-', 0, 0]]
      : seen.map(([verdict, { packets, bytes }]) => [name, id, verdict, packets, bytes]);
  });
  return formatTable(['Program', 'ID', 'Verdict', 'Packets', 'Bytes'], rows);
}

export default {
  name: 'stats',
  summary: 'Show packets and bytes for each member and verdict, or switch counting on or off',
  description:
    'Counters are off at first, and then cost nothing. Switching them loses no packet; switching them off discards them.',
  arguments: '<ifname>',
  options: [
    { flags: '--on', aliases: ['--enable'], description: 'start counting' },
    { flags: '--off', aliases: ['--disable'], description: 'stop counting' },
  ],
  async run({ args, options: { on, off }, openChain, report }) {
    if (on && off) throw new XdpchainError('USAGE', 'Give --on or --off, not both.');
    const chain = await openChain(args.ifname as string);
    const name = printable(chain.interface);
    const { engine } = chain.status();
    if (engine === null || engine === 'plain')
      throw new XdpchainError('NO_PROGRAM', `${name} runs no chain, so there is nothing to count.`);
    if (on || off) await chain.change({ counters: on === true });
    const programs = chain.stats();
    const advice = engine === 'libxdp' ? 'The libxdp engine has none.' : `To start them: xdpchain stats ${name} --on`;
    report({ interface: chain.interface, counters: programs !== null, programs: programs ?? [] }, () =>
      programs ? describe(programs) : `Counters are off on ${name}. ${advice}`,
    );
  },
} satisfies Command;
