/** Wide numbers as runs of 32-bit words, the most significant first. A million of them cost no objects. */

export function compareWords(a: Uint32Array, aAt: number, b: Uint32Array, bAt: number, width: number): number {
  for (let word = 0; word < width; word++) {
    const difference = (a[aAt + word] as number) - (b[bAt + word] as number);
    if (difference !== 0) return difference;
  }
  return 0;
}

export function copyWords(from: Uint32Array, fromAt: number, to: Uint32Array, toAt: number, width: number): void {
  for (let word = 0; word < width; word++) to[toAt + word] = from[fromAt + word] as number;
}

/** Adds one. Returns false if the number wrapped around to zero. */
export function incrementWords(words: Uint32Array, at: number, width: number): boolean {
  for (let index = at + width - 1; index >= at; index--) {
    words[index] = (words[index] as number) + 1;
    if (words[index] !== 0) return true;
  }
  return false;
}

/** Sets the bits from `first` to `last`, both included. */
export function setBits(bitmap: Uint32Array, first: number, last: number): void {
  for (let index = first >>> 5; index <= last >>> 5; index++) {
    const from = index === first >>> 5 ? -1 << (first & 31) : -1;
    const to = index === last >>> 5 ? -1 >>> (31 - (last & 31)) : -1;
    bitmap[index] = (bitmap[index] as number) | (from & to);
  }
}

/** Growth replaces `words`, so read it again after each `append`. */
export class WordBuffer {
  words = new Uint32Array(1024);
  length = 0;

  /** Adds `count` zeros and returns the index of the first. */
  append(count: number): number {
    const start = this.length;
    this.length += count;
    if (this.length > this.words.length) {
      const grown = new Uint32Array(Math.max(this.length, this.words.length * 2));
      grown.set(this.words);
      this.words = grown;
    }
    return start;
  }

  get used(): Uint32Array {
    return this.words.subarray(0, this.length);
  }
}
