/** Records copied out of the ring, with the ring's own 8-byte header before each. */

/** Large, because the code that runs once for each batch is cold, and costs as much as a thousand records. */
const BATCH_BYTES = 2 ** 20;
const RING_HEADER_WORDS = 2;
const SMALLEST_RECORD_BYTES = 48;

/** How far a copy may read past a record. */
export const OVERRUN_WORDS = 3;

export class Batch {
  readonly words = new Uint32Array(BATCH_BYTES / 4 + OVERRUN_WORDS);
  readonly bytes = Buffer.from(this.words.buffer, 0, BATCH_BYTES);
  /** The word at which each record starts, and then where another would. */
  readonly starts = new Uint32Array(Math.ceil(BATCH_BYTES / SMALLEST_RECORD_BYTES) + 1);
  count = 0;

  /** Finds the records in the first `length` bytes, up to `limit` of them. */
  index(length: number, limit: number): void {
    const { words, starts } = this;
    let count = 0;
    let at = 0;
    for (const end = length >>> 2; at < end && count < limit; count++) {
      starts[count] = at + RING_HEADER_WORDS;
      at += RING_HEADER_WORDS + ((((words[at] as number) + 7) >>> 3) << 1);
    }
    starts[count] = at + RING_HEADER_WORDS;
    this.count = count;
  }

  /** The bytes of the ring that the first `count` records take. */
  sizeOf(count: number): number {
    return ((this.starts[count] as number) - RING_HEADER_WORDS) * 4;
  }
}
