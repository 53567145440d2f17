/** The `counters` map. Each reason, list and rule has a slot, which counts what it passed and what it dropped. */
import type { Count } from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import { describeRule } from './rules/schema.js';
import type { Contents, Draft, ListDraft, RuleDraft } from './store.js';

/** `enum reason` in bpf/counters.h. */
export const REASON_SLOTS = {
  default: 0,
  allowedEntries: 1,
  blockedEntries: 2,
  essential: 3,
  replies: 4,
  fragments: 5,
  malformed: 6,
  markFailed: 7,
};

const FIRST_FREE_SLOT = 16;
const FEWEST_SLOTS = 256;
const COUNT_BYTES = 16;

export interface Tally {
  passed: Count;
  dropped: Count;
}

export function decisionOf(slot: number, drops: boolean): number {
  return slot * 2 + Number(drops);
}

const listIdentity = ({ origin, action, name }: ListDraft) => `${origin} ${action} ${name}`;
const ruleIdentity = ({ origin, rule }: RuleDraft) => `${origin} ${rule.name ? `:${rule.name}` : describeRule(rule)}`;

/**
 * A list or rule that was there before keeps its slot, and so its counts, wherever it has moved. The others get slots
 * that the running program doesn't count in, which are returned as `fresh` to be cleared.
 */
export function assignSlots(draft: Draft, previous: Contents): { contents: Contents; fresh: number[] } {
  const taken = new Set([...previous.lists, ...previous.rules].map(({ slot }) => slot));
  const fresh: number[] = [];
  let next = FIRST_FREE_SLOT;
  const takeFresh = () => {
    while (taken.has(next)) next++;
    fresh.push(next);
    return next++;
  };
  const assign = <Item>(items: Item[], before: (Item & { slot: number })[], identity: (item: Item) => string) => {
    const slots = new Map<string, number[]>();
    for (const item of before) {
      if (!slots.get(identity(item))?.push(item.slot)) slots.set(identity(item), [item.slot]);
    }
    return items.map((item) => ({ ...item, slot: slots.get(identity(item))?.shift() ?? takeFresh() }));
  };
  const lists = assign(draft.lists, previous.lists, listIdentity);
  return { contents: { lists, rules: assign(draft.rules, previous.rules, ruleIdentity) }, fresh };
}

/** It grows in big steps and never shrinks, because packets that arrive while the map is copied go uncounted. */
export function slotCapacity({ lists, rules }: Contents, current = FEWEST_SLOTS): number {
  const highest = [...lists, ...rules].reduce((most, { slot }) => Math.max(most, slot), 0);
  return highest < current ? current : 2 ** Math.ceil(Math.log2(highest * 1.5));
}

export async function clearSlots(counters: BpfMap, slots: number[]): Promise<void> {
  const keys = Uint32Array.from(slots.flatMap((slot) => [decisionOf(slot, false), decisionOf(slot, true)]));
  await counters.setBatch(new Uint8Array(keys.buffer), new Uint8Array(keys.length * counters.rawValueSize));
}

/** Reads the whole map at once, and returns a function that gives a slot's sums over all CPUs. */
export function readTallies(counters: BpfMap): (slot: number) => Tally {
  const counts = new Map<number, Count>();
  const size = counters.rawValueSize;
  for (const { keys, values, count } of counters.rawBatches()) {
    for (let index = 0; index < count; index++) {
      const sum = { packets: 0, bytes: 0 };
      for (let at = index * size; at < (index + 1) * size; at += COUNT_BYTES) {
        sum.packets += Number(values.readBigUInt64LE(at));
        sum.bytes += Number(values.readBigUInt64LE(at + 8));
      }
      counts.set(keys.readUInt32LE(index * 4), sum);
    }
  }
  const countOf = (decision: number) => counts.get(decision) ?? { packets: 0, bytes: 0 };
  return (slot) => ({ passed: countOf(decisionOf(slot, false)), dropped: countOf(decisionOf(slot, true)) });
}
