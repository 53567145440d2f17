/** Lays frames out for bpf/frames.h. */
import type { LoadedBpfObject } from '@xdpchain/core/bpf';

/** What a test run holds in one 4 KiB page. */
export const MAX_LINEAR_SIZE = 3520;
const Head = { size: 128, bytesAt: 2, bytes: 118, firstTailAt: 120 };
const TAIL_BYTES = 512;

export class FrameTable {
  readonly #heads: Buffer;
  readonly #tails: Buffer[] = [];

  constructor(frames: readonly Uint8Array[]) {
    this.#heads = Buffer.alloc(frames.length * Head.size);
    let previous = { rest: new Uint8Array() as Uint8Array, firstTail: 0 };
    for (const [index, frame] of frames.entries()) {
      const at = index * Head.size;
      this.#heads.writeUInt16LE(frame.length, at);
      this.#heads.set(frame.subarray(0, Head.bytes), at + Head.bytesAt);
      if (frame.length <= Head.bytes) continue;
      const rest = frame.subarray(Head.bytes);
      // Flows that share a payload share its copy, and leave the cache to the subject.
      if (Buffer.compare(rest, previous.rest) !== 0) {
        previous = { rest, firstTail: this.#tails.length };
        for (let offset = 0; offset < rest.length; offset += TAIL_BYTES) {
          this.#tails.push(Buffer.concat([rest.subarray(offset)], TAIL_BYTES));
        }
      }
      this.#heads.writeUInt32LE(previous.firstTail, at + Head.firstTailAt);
    }
  }

  get mapSizes(): Record<string, number> {
    return { frame_heads: this.#heads.length / Head.size, frame_tails: this.#tails.length || 1 };
  }

  async fill(loaded: LoadedBpfObject): Promise<void> {
    await loaded.map('frame_heads').setBatch(arrayKeys(this.#heads.length / Head.size), this.#heads);
    await loaded.map('frame_tails').setBatch(arrayKeys(this.#tails.length), Buffer.concat(this.#tails));
  }
}

/** The raw keys of an array's first entries. */
export function arrayKeys(count: number): Uint8Array {
  return new Uint8Array(Uint32Array.from({ length: count }, (_, index) => index).buffer);
}
