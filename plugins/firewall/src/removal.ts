/** `unblock` and `unallow`: takes away a single entry, or else cuts the addresses out of imported lists. */
import { XdpchainError } from '@xdpchain/core';
import { formatPrefix, type Prefix, prefixRange } from './address.js';
import type { Edit } from './draft.js';
import { Entries } from './entries.js';
import { holderOf, listsHolding } from './holders.js';
import { covers, without } from './lists/address-set.js';
import type { Member } from './report.js';
import { type ListAction, type ListDraft, readStore } from './store.js';

export interface Removal {
  removed: string[];
  /** Those that a wider entry or a list still holds, and which one. */
  remaining: { prefix: string; by: string }[];
}

function notFound(action: ListAction, prefix: Prefix, holder: string | undefined): XdpchainError {
  const exception = action === 'block' ? ', or make an exception with "firewall allow"' : '';
  const problem = holder
    ? `has no entry of its own: it is ${action}ed by ${holder}. Change that${exception}`
    : `is not ${action}ed`;
  return new XdpchainError('ENTRY_NOT_FOUND', `${formatPrefix(prefix)} ${problem}. Nothing was removed.`);
}

function cutOut(action: ListAction, prefixes: Prefix[]): Edit {
  const cut = (list: ListDraft): ListDraft => {
    if (list.origin !== 'command' || list.action !== action) return list;
    const holes = prefixes.map(prefixRange).filter((range) => covers(list.addresses, range));
    return { ...list, addresses: holes.reduce(without, list.addresses) };
  };
  return ({ lists, rules }) => ({ lists: lists.map(cut), rules });
}

export async function removePrefixes(member: Member, action: ListAction, prefixes: Prefix[]): Promise<Removal> {
  const imported = await member.locked(() => {
    const entries = new Entries(member);
    const { lists } = readStore(member.map('store'));
    const others = new Set(prefixes.filter((prefix) => !entries.find(action, prefix)));
    for (const prefix of others) {
      if (listsHolding(lists, action, prefix).some(({ origin }) => origin === 'command')) continue;
      throw notFound(action, prefix, holderOf(entries, lists, action, prefix));
    }
    entries.remove(
      action,
      prefixes.filter((prefix) => !others.has(prefix)),
    );
    return [...others];
  });
  if (imported.length > 0) await member.update((options) => options, cutOut(action, imported));

  const entries = new Entries(member);
  const { lists } = readStore(member.map('store'));
  const remaining = prefixes.flatMap((prefix) => {
    const by = holderOf(entries, lists, action, prefix);
    return by ? { prefix: formatPrefix(prefix), by } : [];
  });
  return { removed: prefixes.map(formatPrefix), remaining };
}
