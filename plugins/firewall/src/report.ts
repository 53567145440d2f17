/** What `list` and `stats` tell, read from the maps that the program uses. */
import { type Metric, type PluginMember, XdpchainError } from '@xdpchain/core';
import { FAMILIES, formatPrefix, toPrefixes } from './address.js';
import { REASON_SLOTS, readTallies, type Tally } from './counters.js';
import { Entries, type Entry } from './entries.js';
import { type AddressSet, rangesOf, sizeOf } from './lists/address-set.js';
import { quote } from './lists/collector.js';
import type { FirewallOptions, Options } from './options.js';
import { describeRule, type Rule } from './rules/schema.js';
import { type ListAction, type Origin, readStore } from './store.js';
import { compare } from './tables/rows.js';

export type Member = PluginMember<Options, FirewallOptions>;

export interface ListedEntry {
  action: ListAction;
  prefix: string;
  /** The seconds that are left, or null for an entry that doesn't expire. */
  ttl: number | null;
  packets: number;
}

interface ListSummary {
  name: string;
  action: ListAction;
  origin: Origin;
}

export interface Listing extends Pick<Options, 'default' | 'fragments' | 'malformed' | 'allowReplies'> {
  entries: ListedEntry[];
  lists: (ListSummary & { prefixes: string[] })[];
  rules: { number: number; origin: Origin; rule: Rule }[];
}

export interface FirewallStats {
  /** The sum of all the others. Each packet is counted once, by whatever decided its fate. */
  total: Tally;
  lists: (ListSummary & Tally & { entries: number })[];
  rules: (Tally & { number: number; name: string | null; origin: Origin; rule: string })[];
  reasons: Record<keyof typeof REASON_SLOTS, Tally>;
}

export function listNotFound(name: string, lists: { name: string }[]): XdpchainError {
  const known = lists.map((list) => list.name).join(', ') || 'none';
  return new XdpchainError('LIST_NOT_FOUND', `There is no list ${quote(name)}. The lists are: ${known}.`);
}

function prefixesOf(addresses: AddressSet): string[] {
  const prefixes: string[] = [];
  for (const family of FAMILIES) {
    for (const range of rangesOf(addresses, family)) prefixes.push(...toPrefixes(range).map(formatPrefix));
  }
  return prefixes;
}

function listEntries(entries: Entry[]): ListedEntry[] {
  const now = process.hrtime.bigint();
  return entries
    .sort(
      (a, b) =>
        a.action.localeCompare(b.action) || a.family - b.family || compare(a.address, b.address) || a.length - b.length,
    )
    .map((entry) => ({
      action: entry.action,
      prefix: formatPrefix(entry),
      ttl: entry.expires === 0n ? null : Math.max(1, Math.ceil(Number(entry.expires - now) / 1e9)),
      packets: Number(entry.packets),
    }));
}

/** With a name, it holds that list alone. */
export function readListing(member: Member, only: string | undefined): Listing {
  const { default: verdict, fragments, malformed, allowReplies } = member.options;
  const entries = only === undefined ? listEntries(new Entries(member).all()) : [];
  const { lists, rules } = readStore(member.map('store'));
  const chosen = lists.filter(({ name }) => only === undefined || name === only);
  if (only !== undefined && chosen.length === 0) throw listNotFound(only, lists);
  return {
    default: verdict,
    fragments,
    malformed,
    allowReplies,
    entries,
    lists: chosen.map(({ name, action, origin, addresses }) => ({
      name,
      action,
      origin,
      prefixes: prefixesOf(addresses),
    })),
    rules: only === undefined ? rules.map(({ origin, rule }, index) => ({ number: index + 1, origin, rule })) : [],
  };
}

function sumOf(tallies: Tally[]): Tally {
  const sum = (verdict: keyof Tally) => ({
    packets: tallies.reduce((total, tally) => total + tally[verdict].packets, 0),
    bytes: tallies.reduce((total, tally) => total + tally[verdict].bytes, 0),
  });
  return { passed: sum('passed'), dropped: sum('dropped') };
}

export function readStats(member: Member): FirewallStats {
  const tallyOf = readTallies(member.map('counters'));
  const contents = readStore(member.map('store'));
  const lists = contents.lists.map(({ addresses, slot, ...list }) => ({
    ...list,
    entries: sizeOf(addresses),
    ...tallyOf(slot),
  }));
  const rules = contents.rules.map(({ rule, origin, slot }, index) => ({
    number: index + 1,
    name: rule.name ?? null,
    origin,
    rule: describeRule(rule),
    ...tallyOf(slot),
  }));
  const reasons = Object.fromEntries(Object.entries(REASON_SLOTS).map(([reason, slot]) => [reason, tallyOf(slot)]));
  const total = sumOf([...lists, ...rules, ...Object.values(reasons)]);
  return { total, lists, rules, reasons: reasons as FirewallStats['reasons'] };
}

type Labelled = [labels: Record<string, string>, tally: Tally, verdicts?: (keyof Tally)[]];

function countersOf(subject: string, items: Labelled[], headline = false): Metric[] {
  return (['packets', 'bytes'] as const).map((unit) => ({
    name: `${subject}_${unit}_total`,
    help: `${unit === 'packets' ? 'Packets' : 'Bytes'} whose verdict each ${subject} decided`,
    type: 'counter',
    headline: headline && unit === 'packets',
    samples: items.flatMap(([labels, tally, verdicts = ['passed', 'dropped'] as const]) =>
      verdicts.map((verdict) => ({
        labels: { ...labels, verdict: verdict === 'passed' ? 'XDP_PASS' : 'XDP_DROP' },
        value: tally[verdict][unit],
      })),
    ),
  }));
}

export function toMetrics({ lists, rules, reasons }: FirewallStats): Metric[] {
  const listLabels = ({ name, origin }: ListSummary) => ({ list: name, origin });
  const byList = lists.map(
    (list): Labelled => [listLabels(list), list, [list.action === 'allow' ? 'passed' : 'dropped']],
  );
  const byRule = rules.map((rule): Labelled => [{ rule: rule.name ?? String(rule.number) }, rule]);
  const byReason = Object.entries(reasons).map(([reason, tally]): Labelled => [{ reason }, tally]);
  return [
    ...countersOf('list', byList, true),
    ...countersOf('rule', byRule, true),
    ...countersOf('reason', byReason, true),
    {
      name: 'list_entries',
      help: 'Addresses, prefixes and ranges in each list',
      type: 'gauge',
      samples: lists.map((list) => ({ labels: listLabels(list), value: list.entries })),
    },
  ];
}
