/**
 * Compiles steps into the search tree that `search_tree()` in bpf/tables.h walks. Each word of the key has trees of its
 * own: radix nodes spread many keys over a table, and branch nodes compare with a few. A node is one cache line.
 */
import { type Arena, BLOCK_SLOTS } from './arena.js';
import type { Steps } from './steps.js';

const SLOT_IS_NODE = 0x8000_0000;
const NODE_IS_RADIX = 4;
const NODE_KEYS = 7;
const MOST_BRANCHED_KEYS = 24;

/** Small tables can afford empty cells, which end a search at once. Big ones aim at half-full nodes. */
function cellsFor(keys: number, cellsPerKey: number): number {
  return Math.min(cellsPerKey * keys, Math.max(1 << 16, keys / 2.5));
}

/** A tree over one word. `slots[n]` holds from `keys[n]` on, and `slots[from - 1]` below `keys[from]`. */
class WordTree {
  constructor(
    readonly arena: Arena,
    readonly word: number,
    readonly keys: ArrayLike<number>,
    readonly slots: ArrayLike<number>,
  ) {}

  build(from: number, to: number): number {
    if (from === to) return this.slots[from - 1] as number;
    const node = this.arena.allocate(BLOCK_SLOTS);
    if (to - from > MOST_BRANCHED_KEYS) this.#fillRadix(node, from, to);
    else this.#fillBranch(node, from, to);
    return SLOT_IS_NODE + node / BLOCK_SLOTS;
  }

  #write(index: number, value: number): void {
    this.arena.words[index] = value;
  }

  /** Keys that don't fit go to as few children as can hold them. Spare places repeat the last key. */
  #fillBranch(node: number, from: number, to: number): void {
    let overflow = Math.max(0, to - from - NODE_KEYS);
    let next = from;
    this.#write(node, this.word);
    for (let place = 0; place <= NODE_KEYS; place++) {
      const inChild = Math.min(overflow, NODE_KEYS);
      this.#write(node + 1 + NODE_KEYS + place, this.build(next, next + inChild));
      overflow -= inChild;
      next = Math.min(next + inChild + 1, to);
      if (place < NODE_KEYS) this.#write(node + 1 + place, this.keys[next - 1] as number);
    }
  }

  #fillRadix(node: number, from: number, to: number): void {
    const { arena, keys } = this;
    const base = keys[from] as number;
    const span = (keys[to - 1] as number) - base;
    let shift = 0;
    while (span >>> shift >= cellsFor(to - from, 4)) shift++;
    const cells = (span >>> shift) + 1;
    const table = arena.allocate(cells + 2);
    arena.words.set([this.word | NODE_IS_RADIX, base, shift, cells + 1, table], node);
    this.#write(table, this.slots[from - 1] as number);
    this.fillCells(table + 1, { base, shift, cells }, from, to);
    this.#write(table + cells + 1, this.slots[to - 1] as number);
  }

  /** Writes a tree for each of `cells` equal parts of the keys from `base` on. */
  fillCells(table: number, grid: { base: number; shift: number; cells: number }, from: number, to: number): void {
    const { keys } = this;
    const cellSize = 2 ** grid.shift;
    for (let cell = 0, next = from; cell < grid.cells; cell++) {
      const start = grid.base + cell * cellSize;
      if (next < to && keys[next] === start) next++;
      const first = next;
      while (next < to && (keys[next] as number) < start + cellSize) next++;
      this.#write(table + cell, this.build(first, next));
    }
  }
}

/** The tree of the steps from `from` to `to`, whose keys are alike before `word` and not all zero from there on. */
function buildSubtree(arena: Arena, steps: Steps, from: number, to: number, word: number): number {
  const { width, labels } = steps;
  const wordOf = (step: number, index: number) => steps.keys[step * width + index] as number;
  const endsInZeros = (step: number) => {
    for (let index = word + 1; index < width; index++) if (wordOf(step, index) !== 0) return false;
    return true;
  };
  const [keys, slots] = [[0], [labels[from - 1] as number]];
  const addStep = (key: number, slot: number) => {
    if (key === keys.at(-1)) slots.pop();
    else keys.push(key);
    slots.push(slot);
  };
  for (let start = from, end = from; start < to; start = end) {
    const key = wordOf(start, word);
    while (end < to && wordOf(end, word) === key) end++;
    const finer = endsInZeros(start) ? start + 1 : start;
    if (finer === end) {
      addStep(key, labels[start] as number);
    } else {
      addStep(key, buildSubtree(arena, steps, finer, end, word + 1));
      if (key < 0xffff_ffff) addStep(key + 1, labels[end - 1] as number);
    }
  }
  return new WordTree(arena, word, keys, slots).build(1, keys.length);
}

/** Returns the root slot. Labels must be below 2^31. */
export function buildTree(arena: Arena, steps: Steps): number {
  return buildSubtree(arena, steps, 1, steps.labels.length, 0);
}

/** The same for IPv4 addresses. Returns a `struct directory`. */
export function buildDirectory(arena: Arena, { keys, labels }: Steps): { first_slot: number; shift: number } {
  const bits = Math.floor(Math.log2(cellsFor(labels.length, 64)));
  const grid = { base: 0, shift: 32 - bits, cells: 2 ** bits };
  const table = arena.allocate(grid.cells);
  new WordTree(arena, 0, keys, labels).fillCells(table, grid, 1, labels.length);
  return { first_slot: table, shift: grid.shift };
}
