import { z } from 'zod';
import { parseRange } from '../address.js';
import { quote } from '../lists/collector.js';
import { keyword, nameSchema, oneOrMany } from '../schema-parts.js';
import { kindCondition, kindsOf } from './kinds.js';
import * as values from './values.js';

export const MAX_RULES = 16_384;
export const MAX_RULE_VALUES = 100_000;

function condition(parse: (value: values.Value) => unknown, expected: string) {
  const isValid = (value: unknown) =>
    ['string', 'number'].includes(typeof value) && parse(value as values.Value) !== undefined;
  const item = z.custom<values.Value>(isValid, {
    error: ({ input }) => `${typeof input === 'object' ? 'this' : quote(String(input))} is not ${expected}`,
  });
  return oneOrMany(
    z.array(item).min(1, 'an empty list matches nothing; leave the field out to match anything'),
  ).optional();
}

const listed = (names: object) => Object.keys(names).join(', ');
const addresses = condition((value) => parseRange(String(value)), 'an address, a prefix or a range');
const ports = condition(values.parsePorts, 'a port from 0 to 65535, or a range such as 8000-8100');
const vlans = condition(values.parseVlans, 'a VLAN ID from 0 to 4095, or a range of them');
const macs = condition(values.parseMac, 'a MAC address such as 02:00:00:00:00:01');

const conditions = {
  src: addresses,
  dst: addresses,
  proto: condition(values.parseProtocol, `a number from 0 to 255, or one of arp, ${listed(values.PROTOCOLS)}`),
  sport: ports,
  dport: ports,
  tcpFlags: condition(values.parseTcpFlags, `none, or flags such as "syn !ack" from ${values.TCP_FLAGS.join(', ')}`),
  icmpType: condition(values.parseIcmpType, `a number from 0 to 255, or one of ${listed(values.ICMP_TYPES)}`),
  vlan: vlans,
  innerVlan: vlans,
  ethertype: condition(
    values.parseEthertype,
    `a type from 0x0600 to 0xffff (write the 0x), or one of ${listed(values.ETHERTYPES)}`,
  ),
  srcMac: macs,
  dstMac: macs,
};

export type ConditionName = keyof typeof conditions;
export const CONDITIONS = Object.keys(conditions) as ConditionName[];
export const SETTINGS = ['rate', 'burst', 'perSource', 'sourceBurst', 'mark'] as const;

// These bounds keep a bucket's times within 64 bits.
const packetsPerSecond = z.number().min(0.01).max(1e8).optional();
const packets = z.int().min(1).max(1e6).optional();

const shape = z.strictObject({
  name: nameSchema.regex(/\D/, 'must not be a number, which would be taken for a position').optional(),
  action: keyword('pass', 'drop', 'limit', 'mark'),
  ...conditions,
  rate: packetsPerSecond,
  burst: packets,
  perSource: packetsPerSecond,
  sourceBurst: packets,
  mark: z.int().min(0).max(0xffff_ffff).optional(),
});

export type Rule = z.output<typeof shape>;
export type RuleInput = z.input<typeof shape>;

const satisfiable = new Map<string, boolean>();

/** Thousands of rules have only a few different conditions on the kind, and trying one takes a while. */
function acceptsSomeKind(rule: Rule): boolean {
  const key = kindCondition(rule);
  if (satisfiable.size > MAX_RULES) satisfiable.clear();
  if (!satisfiable.has(key)) satisfiable.set(key, kindsOf(rule).length > 0);
  return satisfiable.get(key) === true;
}

function contradiction(rule: Rule): string | undefined {
  const isLimited = (rule.rate ?? rule.perSource) !== undefined;
  if (rule.action === 'limit' && !isLimited) return 'a limit needs rate, perSource or both, in packets a second';
  if (rule.action !== 'limit' && isLimited) return 'rate and perSource go with the action limit';
  if (rule.burst !== undefined && rule.rate === undefined) return 'burst goes with rate';
  if (rule.sourceBurst !== undefined && rule.perSource === undefined) return 'sourceBurst goes with perSource';
  if ((rule.action === 'mark') !== (rule.mark !== undefined)) return 'the action mark and a mark value go together';
  if (!acceptsSomeKind(rule)) {
    return 'no packet can match: ports need TCP or UDP, tcpFlags need TCP, and icmpType needs an ICMP with that type';
  }
  const [from, to] = [rule.src, rule.dst].map(
    (list) => list && new Set(list.map((value) => parseRange(String(value))?.family)),
  );
  if (from && to && ![...from].some((family) => to.has(family))) {
    return 'no packet can match: one of src and dst is IPv4 and the other IPv6';
  }
  return undefined;
}

export const ruleSchema = shape.superRefine((rule, context) => {
  const message = contradiction(rule);
  if (message) context.addIssue({ code: 'custom', message });
});

/** What is wrong with the rules taken together, if anything. */
export function ruleSetProblem(rules: Rule[]): string | undefined {
  if (rules.length > MAX_RULES) return `there are ${rules.length} rules, and the limit is ${MAX_RULES}`;
  const names = new Set<string>();
  let valueCount = 0;
  for (const rule of rules) {
    if (rule.name !== undefined && names.has(rule.name)) return `two rules are named ${quote(rule.name)}`;
    if (rule.name !== undefined) names.add(rule.name);
    for (const name of CONDITIONS) valueCount += rule[name]?.length ?? 0;
  }
  if (valueCount <= MAX_RULE_VALUES) return undefined;
  return `the rules hold ${valueCount} values, and the limit is ${MAX_RULE_VALUES}; put long runs of addresses in a list`;
}

/** On one line, such as `drop proto=tcp dport=80,443`. */
export function describeRule(rule: Rule): string {
  const parts = [...CONDITIONS, ...SETTINGS].flatMap((name) => {
    const items = [rule[name] ?? []].flat().map((item) => String(item).trim());
    const shown = items.map((item) => (name === 'tcpFlags' ? item.replace(/[\s,]+/g, '+') : item.replace(/\s/g, '')));
    return shown.length > 0 ? `${name}=${shown.join()}` : [];
  });
  return [rule.action, ...parts].join(' ');
}
