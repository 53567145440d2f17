/** Compiles all lists into one tree and one bitmap for each family, so that their number costs a packet nothing. */
import { FAMILIES, type Family, WORDS } from '../address.js';
import { decisionOf } from '../counters.js';
import { countRanges } from '../lists/address-set.js';
import type { StoredList } from '../store.js';
import type { Arena } from './arena.js';
import { markFilter } from './filter.js';
import { overlay, stepsOfRanges } from './steps.js';
import { buildDirectory, buildTree } from './tree.js';

const CELLS_PER_RANGE = 64;
const [FEWEST_FILTER_BITS, MOST_FILTER_BITS] = [16, 24];

function compileFamily(arena: Arena, all: StoredList[], family: Family) {
  const lists = all.filter(({ addresses }) => addresses[family].length > 0);
  if (lists.length === 0) return { root: undefined, filterWord: 0, filterBits: 0 };
  const width = WORDS[family];
  const ranges = lists.reduce((sum, { addresses }) => sum + countRanges(addresses, family), 0);
  const wantedBits = Math.ceil(Math.log2(ranges * CELLS_PER_RANGE));
  const filterBits = Math.min(Math.max(wantedBits, FEWEST_FILTER_BITS), MOST_FILTER_BITS);
  const filter = arena.allocate(2 ** filterBits / 32);
  const bitmap = arena.words.subarray(filter, arena.length);
  const layers = lists.map(({ addresses: { [family]: words }, slot, action }) => {
    for (let at = 0; at < words.length; at += 2 * width) {
      markFilter(bitmap, family, words[at] as number, words[at + width] as number);
    }
    return stepsOfRanges(words, width, decisionOf(slot, action === 'block'));
  });
  const root = (family === 4 ? buildDirectory : buildTree)(arena, overlay(layers));
  return { root, filterWord: filter / 2, filterBits };
}

/** Returns the constants of bpf/lists.h. Where lists overlap, the first decides. */
export function compileLists(arena: Arena, lists: StoredList[]): Record<string, unknown> {
  const families = FAMILIES.map((family) => compileFamily(arena, lists, family));
  return {
    ipv4_lists: families[0]?.root,
    ipv6_lists: families[1]?.root,
    list_filter_words: families.map(({ filterWord }) => filterWord),
    list_filter_bits: families.map(({ filterBits }) => filterBits),
  };
}
