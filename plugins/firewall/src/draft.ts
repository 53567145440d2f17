/** Works out the lists and rules that the next program is to have. */
import { basename } from 'node:path';
import { type PrepareContext, printable, XdpchainError } from '@xdpchain/core';
import { sizeOf } from './lists/address-set.js';
import { MAX_LIST_ENTRIES } from './lists/collector.js';
import { emptyListError, readList } from './lists/read.js';
import { MAX_LISTS, type Options } from './options.js';
import { ruleSetProblem } from './rules/schema.js';
import type { Contents, Draft, ListDraft } from './store.js';

/** What the API gives `update` as its input. It runs under the lock, maybe more than once. */
export type Edit = (current: Draft) => Draft;

/** The file's name, made fit to be a list's. */
export function defaultListName(path: string): string {
  return [...printable(basename(path))].slice(0, 60).join('').trim() || 'list';
}

async function readConfiguredLists(
  { options, log }: PrepareContext<Options>,
  previous: Contents,
): Promise<ListDraft[]> {
  const lists: ListDraft[] = [];
  for (const action of ['allow', 'block'] as const) {
    for (const { file, name: given, skipInvalid } of options[`${action}lists`]) {
      const wanted = given ?? defaultListName(file);
      let name = wanted;
      for (let copy = 2; lists.some((list) => list.name === name); copy++) name = `${wanted}-${copy}`;
      const { addresses, skipped, skippedLines } = await readList(file, { skipInvalid });
      if (skipped > 0)
        log.warn(`Skipped ${skipped} invalid entries of ${printable(file)}, from line ${skippedLines[0]} on.`);
      if (sizeOf(addresses) === 0) {
        // A list may start out empty, but an empty file never replaces addresses that are being enforced.
        const live = previous.lists.find((list) => list.origin === 'options' && list.name === name);
        if (skipped > 0 || (live && sizeOf(live.addresses) > 0)) throw emptyListError(file);
        log.warn(`${printable(file)} holds no addresses.`);
      }
      lists.push({ name, action, origin: 'options', addresses });
    }
  }
  return lists;
}

function checkLimits({ lists, rules }: Draft): void {
  const problem = ruleSetProblem(rules.map(({ rule }) => rule));
  if (problem) throw new XdpchainError('RULE_INVALID', `Counting those added by command, ${problem}.`);
  if (lists.length > MAX_LISTS)
    throw new XdpchainError('LIST_TOO_LARGE', `The limit is ${MAX_LISTS} lists. Join some.`);
  if (lists.reduce((sum, { addresses }) => sum + sizeOf(addresses), 0) > MAX_LIST_ENTRIES) {
    throw new XdpchainError('LIST_TOO_LARGE', `The limit is ${MAX_LIST_ENTRIES} entries in all lists together.`);
  }
}

/** A command changes only what it names: the files of configured lists are read when the options are applied. */
export async function makeDraft(context: PrepareContext<Options>, previous: Contents): Promise<Draft> {
  const byCommand = ({ origin }: { origin: string }) => origin === 'command';
  const { lists, rules }: Draft =
    typeof context.input === 'function'
      ? (context.input as Edit)(previous)
      : {
          lists: [...(await readConfiguredLists(context, previous)), ...previous.lists.filter(byCommand)],
          rules: [
            ...previous.rules.filter(byCommand),
            ...context.options.rules.map((rule) => ({ origin: 'options' as const, rule })),
          ],
        };
  checkLimits({ lists, rules });
  return { lists: lists.toSorted((a, b) => a.action.localeCompare(b.action)), rules };
}
