/**
 * The `store` map holds what the tables were compiled from, and is replaced with them. It is what `list` prints, and it
 * carries lists and rules that commands added across changes of the options.
 *
 * In 32-bit words: the format's version, the length in bytes of a JSON index, the index, then each list's ranges.
 */
import { XdpchainError } from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import type { AddressSet } from './lists/address-set.js';
import type { Rule } from './rules/schema.js';

const FORMAT_VERSION = 1;
const HEADER_WORDS = 2;

export type ListAction = 'allow' | 'block';
/** Where a list or a rule comes from. Those from commands outlive a change of the options. */
export type Origin = 'options' | 'command';

export interface ListDraft {
  name: string;
  action: ListAction;
  origin: Origin;
  addresses: AddressSet;
}

export interface RuleDraft {
  origin: Origin;
  rule: Rule;
}

export interface Draft {
  lists: ListDraft[];
  rules: RuleDraft[];
}

export type StoredList = ListDraft & { slot: number };
export type StoredRule = RuleDraft & { slot: number };

/** Lists and rules are in the order in which they are checked. */
export interface Contents {
  lists: StoredList[];
  rules: StoredRule[];
}

interface Index {
  lists: (Omit<StoredList, 'addresses'> & { words: [ipv4: number, ipv6: number] })[];
  rules: StoredRule[];
}

/** The parts to lay end to end. */
export function encodeStore({ lists, rules }: Contents): Uint32Array[] {
  const index: Index = {
    lists: lists.map(({ addresses, ...list }) => ({ ...list, words: [addresses[4].length, addresses[6].length] })),
    rules,
  };
  const json = Buffer.from(JSON.stringify(index));
  const head = new Uint32Array(HEADER_WORDS + Math.ceil(json.length / 4));
  head.set([FORMAT_VERSION, json.length]);
  new Uint8Array(head.buffer).set(json, HEADER_WORDS * 4);
  return [head, ...lists.flatMap(({ addresses }) => [addresses[4], addresses[6]])];
}

/** The addresses are views of the map's memory: they last only until the member is replaced. */
export function readStore(map: BpfMap): Contents {
  const words = new Uint32Array(map.memory());
  const [version, jsonBytes = 0] = words;
  if (version !== FORMAT_VERSION) {
    const problem = `The running firewall stores its lists in format ${version}, and this release reads ${FORMAT_VERSION}.`;
    throw new XdpchainError('FIREWALL_FORMAT', `${problem} Use the release that loaded it, or unload it first.`);
  }
  const index = JSON.parse(Buffer.from(words.buffer, HEADER_WORDS * 4, jsonBytes).toString()) as Index;
  let next = HEADER_WORDS + Math.ceil(jsonBytes / 4);
  const take = (count: number) => {
    next += count;
    return words.subarray(next - count, next);
  };
  const lists = index.lists.map(({ words: [ipv4, ipv6], ...list }) => ({
    ...list,
    addresses: { 4: take(ipv4), 6: take(ipv6) },
  }));
  return { lists, rules: index.rules };
}
