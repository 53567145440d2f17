import { type Family, type Range, readWords, WORDS, writeWords } from '../address.js';
import { compareWords, copyWords, WordBuffer } from '../words.js';

/** For each family, sorted ranges that don't overlap: the words of the first address, then those of the last. */
export type AddressSet = Record<Family, Uint32Array>;

export function countRanges(set: AddressSet, family: Family): number {
  return set[family].length / (2 * WORDS[family]);
}

export function sizeOf(set: AddressSet): number {
  return countRanges(set, 4) + countRanges(set, 6);
}

export function* rangesOf(set: AddressSet, family: Family): Generator<Range> {
  const [words, width] = [set[family], WORDS[family]];
  for (let at = 0; at < words.length; at += 2 * width) {
    yield { family, first: readWords(words, at, width), last: readWords(words, at + width, width) };
  }
}

/** An IPv4 range fits one 64-bit number, and those sort natively. Little-endian hosts are assumed throughout. */
function sortIpv4(ranges: Uint32Array): Uint32Array {
  const sorted = ranges.slice().reverse();
  new BigUint64Array(sorted.buffer).sort().reverse();
  return sorted.reverse();
}

function sortIpv6(ranges: Uint32Array): Uint32Array {
  const starts = Array.from({ length: ranges.length / 8 }, (_, index) => index * 8);
  starts.sort((a, b) => compareWords(ranges, a, ranges, b, 4));
  const sorted = new Uint32Array(ranges.length);
  for (const [index, start] of starts.entries()) copyWords(ranges, start, sorted, index * 8, 8);
  return sorted;
}

/** Ranges that only touch stay apart, so that people find the entries of their file again. */
function joinOverlaps(sorted: Uint32Array, width: number): Uint32Array {
  let length = 0;
  for (let at = 0; at < sorted.length; at += 2 * width) {
    const lastEnd = length - width;
    if (length === 0 || compareWords(sorted, at, sorted, lastEnd, width) > 0) {
      copyWords(sorted, at, sorted, length, 2 * width);
      length += 2 * width;
    } else if (compareWords(sorted, at + width, sorted, lastEnd, width) > 0) {
      copyWords(sorted, at + width, sorted, lastEnd, width);
    }
  }
  return sorted.subarray(0, length);
}

export class AddressSetBuilder {
  readonly #ranges = { 4: new WordBuffer(), 6: new WordBuffer() };
  added = 0;

  addIpv4(first: number, last: number): void {
    const buffer = this.#ranges[4];
    const at = buffer.append(2);
    buffer.words[at] = first;
    buffer.words[at + 1] = last;
    this.added++;
  }

  add({ family, first, last }: Range): void {
    const [buffer, width] = [this.#ranges[family], WORDS[family]];
    const at = buffer.append(2 * width);
    writeWords(buffer.words, at, width, first);
    writeWords(buffer.words, at + width, width, last);
    this.added++;
  }

  build(): AddressSet {
    return { 4: joinOverlaps(sortIpv4(this.#ranges[4].used), 1), 6: joinOverlaps(sortIpv6(this.#ranges[6].used), 4) };
  }
}

/** The ranges that overlap `range`, and the index of the word at which they start. */
function overlapping(set: AddressSet, { family, first, last }: Range): { start: number; ranges: Range[] } {
  const [words, width] = [set[family], WORDS[family]];
  let [low, high] = [0, countRanges(set, family)];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (readWords(words, (2 * middle + 1) * width, width) < first) low = middle + 1;
    else high = middle;
  }
  const start = 2 * low * width;
  const ranges: Range[] = [];
  for (const range of rangesOf({ ...set, [family]: words.subarray(start) }, family)) {
    if (range.first > last) break;
    ranges.push(range);
  }
  return { start, ranges };
}

/** Whether the set holds every address of the range. */
export function covers(set: AddressSet, range: Range): boolean {
  let next = range.first;
  for (const { first, last } of overlapping(set, range).ranges) {
    if (first > next) return false;
    next = last + 1n;
  }
  return next > range.last;
}

export function without(set: AddressSet, hole: Range): AddressSet {
  const { family } = hole;
  const { start, ranges } = overlapping(set, hole);
  const [head, tail] = [ranges[0], ranges.at(-1)];
  const remains = new AddressSetBuilder();
  if (head && head.first < hole.first) remains.add({ ...head, last: hole.first - 1n });
  if (tail && tail.last > hole.last) remains.add({ ...tail, first: hole.last + 1n });
  const middle = remains.build()[family];
  const after = set[family].subarray(start + ranges.length * 2 * WORDS[family]);
  const words = new Uint32Array(start + middle.length + after.length);
  words.set(set[family].subarray(0, start));
  words.set(middle, start);
  words.set(after, start + middle.length);
  return { ...set, [family]: words };
}
