import { type Command, formatTable } from '@xdpchain/core';
import type { Tally } from '../counters.js';
import type { FirewallStats, Listing } from '../report.js';
import { describeRule } from '../rules/schema.js';
import { counted, openFirewall } from './common.js';

const LONGEST_RULE_CELL = 72;

const REASONS: Record<keyof FirewallStats['reasons'], string> = {
  allowedEntries: 'allowed entries',
  blockedEntries: 'blocked entries',
  malformed: 'malformed packets',
  fragments: 'later fragments',
  essential: 'ARP, neighbour discovery, path MTU',
  replies: 'replies',
  markFailed: 'marks that found no room',
  default: 'default',
};

/** Everything but the addresses is a comment, so that the output for one list can be imported again. */
function listSection({ name, action, origin, prefixes }: Listing['lists'][number]): string {
  const heading = `# ${action} list ${name} (${origin === 'options' ? 'configured' : 'imported'})`;
  return [`${heading}: ${counted(prefixes.length, 'prefix', 'prefixes')}`].concat(prefixes).join('\n');
}

function entrySection({ entries }: Listing, action: string): string[] {
  const lines = entries
    .filter((entry) => entry.action === action)
    .map(({ prefix, ttl, packets }) => {
      return `${prefix.padEnd(18)} # ${counted(packets, 'packet')}${ttl === null ? '' : `, expires in ${ttl} s`}`;
    });
  return lines.length > 0 ? [`# ${action}ed entries\n${lines.join('\n')}`] : [];
}

/** In the order in which a packet meets them. */
function listingText(listing: Listing): string {
  const rules = listing.rules.map(({ number, origin, rule }) => {
    const notes = [rule.name, origin === 'command' && 'added by command'].filter(Boolean).join(', ');
    return `${number}. ${describeRule(rule)}${notes && ` # ${notes}`}`;
  });
  const { fragments, malformed, allowReplies } = listing;
  return [
    ...['allow', 'block'].flatMap((action) => [
      ...entrySection(listing, action),
      ...listing.lists.filter((list) => list.action === action).map(listSection),
    ]),
    ...(rules.length > 0 ? [`# rules\n${rules.join('\n')}`] : []),
    `# default: ${listing.default}, fragments: ${fragments}, malformed: ${malformed}, allowReplies: ${allowReplies}`,
  ].join('\n\n');
}

function statsText({ total, lists, rules, reasons }: FirewallStats): string {
  const row = (label: string, { passed, dropped }: Tally) =>
    [label, passed.packets, passed.bytes, dropped.packets, dropped.bytes].map(String);
  const shortened = (text: string) =>
    text.length > LONGEST_RULE_CELL ? `${text.slice(0, LONGEST_RULE_CELL)}...` : text;
  return formatTable(
    ['Decided by', 'Passed', 'Bytes', 'Dropped', 'Bytes'],
    [
      ...lists.map((list) =>
        row(`${list.action} list ${list.name} (${counted(list.entries, 'entry', 'entries')})`, list),
      ),
      ...rules.map((rule) => row(`rule ${rule.number}: ${rule.name ?? shortened(rule.rule)}`, rule)),
      ...Object.entries(REASONS).map(([reason, label]) => row(label, reasons[reason as keyof typeof REASONS])),
      row('total', total),
    ],
  );
}

export const reportCommands: Command[] = [
  {
    name: 'list',
    summary: 'Print the entries, lists and rules that are in force',
    arguments: '<ifname>',
    options: [{ flags: '--name <list>', description: 'print this list alone, in a form that import reads' }],
    async run(context) {
      const name = context.options.name as string | undefined;
      const listing = (await openFirewall(context)).list({ name });
      context.report(listing, () =>
        name === undefined ? listingText(listing) : listing.lists.map(listSection).join('\n'),
      );
    },
  },
  {
    name: 'stats',
    summary: 'Show what each list and rule has passed and dropped',
    arguments: '<ifname>',
    async run(context) {
      const stats = (await openFirewall(context)).stats();
      context.report(stats, () => statsText(stats));
    },
  },
];
