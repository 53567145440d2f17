import { type Command, type MemberRef, XdpchainError } from '@xdpchain/core';
import { warnIfServed } from '../served.js';
import { wholeNumber } from '../values.js';

export default {
  name: 'unload',
  summary: 'Take programs off an interface',
  arguments: '<ifname> [name...]',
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
  async run(context) {
    const { args, options, openChain, report } = context;
    const named = [options.id ?? [], options.name ?? [], args.name ?? []].flat() as MemberRef[];
    if (!options.all && named.length === 0)
      throw new XdpchainError('USAGE', 'Say what to unload: a name, --id ID or --all.');
    // `unload eth0 eth1 --all` must not pass for having emptied both.
    if (options.all && (args.name as string[] | undefined)?.length)
      throw new XdpchainError('USAGE', "Give members' names or --all, not both. It takes one interface.");
    const chain = await openChain(args.ifname as string);
    if (chain.status().id === null)
      throw new XdpchainError('NO_PROGRAM', `No XDP program loaded on ${chain.interface}`);
    await chain.change({ remove: options.all ? 'all' : named, force: options.force === true });
    warnIfServed(context, chain.interface);
    report({ interfaces: [chain.status()] }, () => '');
  },
} satisfies Command;
