import type { Command, CommandOption } from '@xdpchain/core';
import { CONDITIONS, type ConditionName, type RuleInput, SETTINGS } from '../rules/schema.js';
import { openFirewall, parseNumber } from './common.js';

const HELP: Record<ConditionName | (typeof SETTINGS)[number], [value: string, description: string]> = {
  src: ['addresses', 'source addresses, prefixes or ranges'],
  dst: ['addresses', 'destination addresses, prefixes or ranges'],
  proto: ['protocols', 'tcp, udp, icmp, icmpv6, arp and others, or numbers'],
  sport: ['ports', 'source ports or ranges'],
  dport: ['ports', 'destination ports or ranges'],
  tcpFlags: ['flags', 'flags that must all be set or clear, such as "syn !ack"'],
  icmpType: ['types', 'ICMP types, such as echo-request'],
  vlan: ['ids', 'IDs of the outer VLAN tag'],
  innerVlan: ['ids', 'IDs of the inner VLAN tag'],
  ethertype: ['types', 'ipv4, ipv6, arp and others, or numbers'],
  srcMac: ['addresses', 'source MAC addresses'],
  dstMac: ['addresses', 'destination MAC addresses'],
  rate: ['pps', 'for limit: packets a second for the whole rule'],
  burst: ['packets', "packets that may come at once (default: a second's worth)"],
  perSource: ['pps', 'for limit: packets a second for each source'],
  sourceBurst: ['packets', "the same for each source (default: a second's worth)"],
  mark: ['value', 'for mark: the packet mark'],
};

function optionFor(name: keyof typeof HELP): CommandOption {
  const [value, description] = HELP[name];
  return { flags: `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)} <${value}>`, description };
}

function ruleFrom(action: unknown, options: Record<string, unknown>): RuleInput {
  const conditions = CONDITIONS.flatMap((name) => {
    const given = (options[name] ?? []) as string[];
    // Commas part alternatives, except in flags, where people write "syn,ack" for both.
    return given.length > 0 ? [[name, name === 'tcpFlags' ? given : given.flatMap((text) => text.split(','))]] : [];
  });
  const settings = [...SETTINGS, 'name'].flatMap((name) =>
    options[name] === undefined ? [] : [[name, options[name]]],
  );
  return Object.fromEntries([['action', action], ...conditions, ...settings]);
}

export const ruleCommands: Command[] = [
  {
    name: 'add-rule',
    summary: 'Add a rule whose action is pass, drop, limit or mark',
    description:
      'Added rules are checked before those of the configuration, and survive apply. A packet must meet every ' +
      'condition; a condition may list alternatives with commas.',
    arguments: '<ifname> <action>',
    options: [
      ...CONDITIONS.map((name) => ({ ...optionFor(name), repeatable: true })),
      ...SETTINGS.map((name) => ({ ...optionFor(name), parse: parseNumber })),
      { flags: '--name <name>', description: 'a name for stats, metrics and remove-rule' },
      { flags: '--at <number>', description: 'its place among the added rules (default: last)', parse: parseNumber },
    ],
    async run(context) {
      const rule = ruleFrom(context.args.action, context.options);
      const number = await (await openFirewall(context)).addRule(rule, {
        at: context.options.at as number | undefined,
      });
      context.report({ number }, () => `Added rule ${number}.`);
    },
  },
  {
    name: 'remove-rule',
    summary: 'Remove an added rule, by its number or name',
    arguments: '<ifname> <rule>',
    async run(context) {
      const rule = context.args.rule as string;
      await (await openFirewall(context)).removeRule(rule);
      context.report({ removed: [rule] }, () => `Removed rule ${rule}.`);
    },
  },
];
