import { type Command, type MemberRef, XdpchainError } from '@xdpchain/core';
import { wholeNumber } from '../values.js';

export default {
  name: 'unload',
  summary: 'Take programs off an interface',
  arguments: '<ifname>',
  options: [
    {
      flags: '-i, --id <id>',
      description: 'the member with this program ID',
      parse: wholeNumber(1, 2 ** 32 - 1),
      repeatable: true,
    },
    { flags: '--name <name>', description: 'the member with this name', repeatable: true },
    { flags: '-a, --all', description: 'every program' },
    { flags: '--force', description: "skip plugins' hooks; with --all, remove even a chain that can't be read" },
  ],
  async run({ args, options, openChain, report }) {
    const named = [options.id ?? [], options.name ?? []].flat() as MemberRef[];
    if (!options.all && named.length === 0)
      throw new XdpchainError('USAGE', 'Say what to unload: --id ID, --name NAME or --all.');
    const chain = await openChain(args.ifname as string);
    if (chain.status().id === null)
      throw new XdpchainError('NO_PROGRAM', `No XDP program loaded on ${chain.interface}`);
    await chain.change({ remove: options.all ? 'all' : named, force: options.force === true });
    report({ interfaces: [chain.status()] }, () => '');
  },
} satisfies Command;
