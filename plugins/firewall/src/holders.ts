/** Finds the entry or list that holds a prefix. */
import type { BpfMap } from '@xdpchain/core/bpf';
import { formatPrefix, type Prefix, prefixRange } from './address.js';
import { Entries } from './entries.js';
import { covers } from './lists/address-set.js';
import { quote } from './lists/collector.js';
import type { Member } from './report.js';
import { type ListAction, type ListDraft, readStore } from './store.js';

export function listsHolding(lists: ListDraft[], action: ListAction, prefix: Prefix): ListDraft[] {
  return lists.filter((list) => list.action === action && covers(list.addresses, prefixRange(prefix)));
}

export function holderOf(entries: Entries, lists: ListDraft[], action: ListAction, prefix: Prefix): string | undefined {
  const entry = entries.covering(action, prefix);
  if (entry) return `the entry ${formatPrefix(entry)}`;
  const [list] = listsHolding(lists, action, prefix);
  return list && `the ${list.origin === 'options' ? 'configured ' : ''}list ${quote(list.name)}`;
}

/** A store never changes, and parsing one with thousands of rules takes longer than adding an entry. */
const listsOfStore = new WeakMap<BpfMap, ListDraft[]>();

/** Whatever allows comes before whatever blocks, which is easy to forget in a hurry. */
export function warnOfAllowed(member: Member, blocked: Prefix[]): void {
  const store = member.map('store');
  const lists = listsOfStore.get(store) ?? readStore(store).lists;
  listsOfStore.set(store, lists);
  const entries = new Entries(member);
  for (const prefix of blocked) {
    const holder = holderOf(entries, lists, 'allow', prefix);
    if (holder) member.log.warn(`${formatPrefix(prefix)} still passes: it is allowed by ${holder}.`);
  }
}
