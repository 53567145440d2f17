/** The rows of bpf/rules.h: for each value of a field, the set of rules that accept it. */
import { writeWords } from '../address.js';
import type { Span } from '../rules/values.js';
import { type Arena, BLOCK_SLOTS } from './arena.js';
import type { Steps } from './steps.js';

const CHUNK_BITS = BLOCK_SLOTS * 32;

/** The rules, by their bits, that have the same condition on a field. Null spans accept everything. */
export interface Condition {
  bits: number[];
  spans: Span[] | null;
}

/** Writes rows, sharing those that are equal and the chunks of those that are alike. */
export class RowWriter {
  readonly summaryWords: number;
  readonly #chunkCount: number;
  readonly #written = new Map<string, number>();
  readonly #bits: Uint32Array;
  readonly #row: Uint32Array;
  readonly #changed = new Set<number>();

  constructor(
    readonly arena: Arena,
    bitCount: number,
  ) {
    this.summaryWords = bitCount <= 64 ? 0 : Math.ceil(bitCount / 4096);
    this.#chunkCount = Math.ceil(bitCount / CHUNK_BITS);
    this.#bits = new Uint32Array(this.#chunkCount * BLOCK_SLOTS);
    this.#row = new Uint32Array(2 * this.summaryWords + this.#chunkCount);
  }

  /** Sweeps over the keys below `end`, flipping the bits of each condition at the edges of its spans. */
  steps(conditions: Condition[], width: number, end: bigint): Steps {
    this.#bits.fill(0);
    for (let chunk = 0; chunk < this.#chunkCount; chunk++) this.#changed.add(chunk);
    const edges: { key: bigint; bits: number[] }[] = [{ key: 0n, bits: [] }];
    for (const { bits, spans } of conditions) {
      for (const { first, last } of spans ? disjoint(spans) : [{ first: 0n, last: end }]) {
        edges.push({ key: first, bits });
        if (last + 1n < end) edges.push({ key: last + 1n, bits });
      }
    }
    edges.sort((a, b) => compare(a.key, b.key));
    const keys = new Uint32Array(edges.length * width);
    const labels: number[] = [];
    for (const [index, { key, bits }] of edges.entries()) {
      for (const bit of bits) this.#flip(bit);
      if (edges[index + 1]?.key === key) continue;
      const row = this.#writeRow();
      if (row === labels.at(-1)) continue;
      writeWords(keys, labels.length * width, width, key);
      labels.push(row);
    }
    return { width, keys, labels: Uint32Array.from(labels) };
  }

  #flip(bit: number): void {
    this.#bits[bit >>> 5] = (this.#bits[bit >>> 5] as number) ^ (1 << (bit & 31));
    this.#changed.add(Math.floor(bit / CHUNK_BITS));
  }

  /** Returns the row's index in 64-bit words. */
  #writeRow(): number {
    if (this.summaryWords === 0) return this.share(this.#bits.subarray(0, 2)) / 2;
    const summary = new Uint8Array(this.#row.buffer);
    for (const chunk of this.#changed) {
      const slots = this.#bits.subarray(chunk * BLOCK_SLOTS, (chunk + 1) * BLOCK_SLOTS);
      let filled = 0;
      for (let slot = 0; slot < BLOCK_SLOTS; slot++) if (slots[slot]) filled |= 1 << (slot >> 1);
      summary[chunk] = filled;
      this.#row[2 * this.summaryWords + chunk] = this.share(slots) / BLOCK_SLOTS;
    }
    this.#changed.clear();
    return this.share(this.#row) / 2;
  }

  /** The index of the first of these slots, which are written unless equal ones have been. */
  share(slots: Uint32Array): number {
    const content = Buffer.from(slots.buffer, slots.byteOffset, slots.byteLength).toString('latin1');
    let index = this.#written.get(content);
    if (index === undefined) {
      index = this.arena.allocate(slots.length);
      this.arena.words.set(slots, index);
      this.#written.set(content, index);
    }
    return index;
  }
}

export function compare(a: bigint, b: bigint): number {
  return a < b ? -1 : Number(a > b);
}

/** Overlapping spans of one condition would flip its bits twice. */
function disjoint(spans: Span[]): Span[] {
  const joined: Span[] = [];
  for (const { first, last } of spans.toSorted((a, b) => compare(a.first, b.first))) {
    const previous = joined.at(-1);
    if (!previous || first > previous.last + 1n) joined.push({ first, last });
    else if (last > previous.last) previous.last = last;
  }
  return joined;
}
