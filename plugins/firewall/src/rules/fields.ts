import { type Family, parseRange } from '../address.js';
import { KIND_COUNT, kindCondition, kindsOf } from './kinds.js';
import { CONDITIONS, type ConditionName, type Rule } from './schema.js';
import { parseAll, parseEthertype, parseMac, parsePorts, parseVlans, type Span, type Value } from './values.js';

export type FieldSpan = Span & { family?: Family };

/** Something that the program reads from a packet and looks up. */
export interface Field {
  /** What it is looked up by: a tree for wide keys, or else a table of this size. */
  keys: 'address' | 'mac' | number;
  /** Equal for rules that have the same spans. */
  condition(rule: Rule): string;
  /** The values that the rule accepts; null for any, and for none at all, as in a packet without ports. */
  spans(rule: Rule): FieldSpan[] | null;
}

function field(name: ConditionName, keys: Field['keys'], parse: (value: Value) => FieldSpan | undefined): Field {
  return {
    keys,
    condition: (rule) => rule[name]?.join() ?? '',
    spans: (rule) => (rule[name] ? parseAll(rule[name], parse) : null),
  };
}

const parseAddresses = (value: Value) => parseRange(String(value));

/** In the order of `enum field` in bpf/rules.h. Tables of ports and VLANs end in a slot for "has none". */
export const FIELDS: Field[] = [
  {
    keys: KIND_COUNT,
    condition: kindCondition,
    spans: (rule) => kindsOf(rule).map((kind) => ({ first: BigInt(kind), last: BigInt(kind) })),
  },
  field('src', 'address', parseAddresses),
  field('dst', 'address', parseAddresses),
  field('sport', 65537, parsePorts),
  field('dport', 65537, parsePorts),
  field('ethertype', 65536, parseEthertype),
  field('vlan', 4097, parseVlans),
  field('innerVlan', 4097, parseVlans),
  field('srcMac', 'mac', parseMac),
  field('dstMac', 'mac', parseMac),
];

export function isUnconditional(rule: Rule): boolean {
  return CONDITIONS.every((name) => rule[name] === undefined);
}
