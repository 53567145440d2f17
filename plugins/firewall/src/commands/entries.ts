import type { Command } from '@xdpchain/core';
import type { ListAction } from '../store.js';
import { counted, openFirewall, parseNumber } from './common.js';

const MOST_NAMED = 8;
const ARGUMENTS = '<ifname> <address...>';

const summarise = (prefixes: string[]) =>
  prefixes.length > MOST_NAMED ? counted(prefixes.length, 'prefix', 'prefixes') : prefixes.join(', ');

function addCommand(action: ListAction, summary: string, done: string): Command {
  return {
    name: action,
    summary,
    description: 'Each address may be a prefix or a range, such as 2001:db8::/32 or 192.0.2.10-192.0.2.99.',
    arguments: ARGUMENTS,
    options: [{ flags: '--ttl <seconds>', description: 'let the entries expire', parse: parseNumber }],
    async run(context) {
      const ttl = context.options.ttl as number | undefined;
      const added = await (await openFirewall(context))[action](context.args.address as string[], { ttl });
      const period = ttl === undefined ? '' : ` for ${counted(ttl, 'second')}`;
      context.report({ action, added, ttl: ttl ?? null }, () => `${done} ${summarise(added)}${period}.`);
    },
  };
}

function removeCommand(action: ListAction): Command {
  return {
    name: `un${action}`,
    summary: `Remove entries that ${action} added, or cut addresses out of imported ${action} lists`,
    arguments: ARGUMENTS,
    async run(context) {
      const removal = await (await openFirewall(context))[`un${action}`](context.args.address as string[]);
      for (const { prefix, by } of removal.remaining) context.log.warn(`${prefix} is still ${action}ed by ${by}.`);
      context.report({ action, ...removal }, () => `Removed ${summarise(removal.removed)}.`);
    },
  };
}

export const entryCommands = [
  addCommand('block', 'Drop packets from these addresses', 'Blocked'),
  removeCommand('block'),
  addCommand('allow', 'Pass packets from these addresses, whatever blocks them', 'Allowed'),
  removeCommand('allow'),
];
