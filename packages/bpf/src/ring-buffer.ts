import { native, type Poller, type Ring } from '@xdpchain/native';
import type { BpfMap } from './map.js';

const HEADER_BYTES = 8;
const DISCARDED = 0x4000_0000;

/** Calls `visit` with the place of each record in the first `size` bytes that `RingBuffer.read` gave. */
export function forEachRecord(batch: Buffer, size: number, visit: (offset: number, length: number) => void): void {
  for (let offset = 0; offset < size; ) {
    const header = batch.readUInt32LE(offset);
    const length = header & ~DISCARDED;
    if (header === length) visit(offset + HEADER_BYTES, length);
    offset += (HEADER_BYTES + length + 7) & ~7;
  }
}

/** The one consumer of a ring buffer map. It holds the event loop open only while it waits. */
export class RingBuffer implements Disposable {
  readonly #ring: Ring;
  readonly #poller: Poller;
  readonly #size: number;
  readonly #waiters = new Set<() => void>();
  #closed = false;

  /** The map stays the caller's, and may be closed. */
  constructor(map: BpfMap) {
    this.#size = map.info.maxEntries;
    this.#ring = new native.Ring(map.descriptor);
    this.#poller = new native.Poller(map.descriptor, () => this.#wake());
  }

  /**
   * Moves as many whole records as fit into `target`, in one copy, and returns their size: 0 if there are none.
   * Each is a 32-bit length (bit 30 set if it was discarded), 4 unused bytes and the data, padded to 8 bytes.
   */
  read(target: Uint8Array): number {
    const size = this.peek(target);
    this.consume(size);
    return size;
  }

  /** As `read`, but the records stay in the ring, for the next reader if this one dies, until they are consumed. */
  peek(target: Uint8Array): number {
    return this.#ring.peek(target);
  }

  /** Frees the oldest records. `size` must end where a record ends. */
  consume(size: number): void {
    this.#ring.consume(size);
  }

  /** The size of the records in the ring, those still being written included. */
  get pending(): number {
    return this.#ring.pending();
  }

  /** Resolves when there is something to read, `signal` aborts or the ring is closed. */
  readable(signal?: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      if (this.#closed || signal?.aborted) return resolve();
      const done = () => {
        signal?.removeEventListener('abort', done);
        this.#waiters.delete(done);
        if (this.#waiters.size === 0) this.#poller.stop();
        resolve();
      };
      signal?.addEventListener('abort', done);
      this.#waiters.add(done);
      this.#poller.start();
    });
  }

  /** Yields each record until `signal` aborts or the ring is closed. Unread ones wait in the kernel. */
  async *records(signal?: AbortSignal): AsyncGenerator<Buffer> {
    const batch = Buffer.allocUnsafeSlow(Math.min(this.#size, 1 << 20));
    while (!this.#closed && !signal?.aborted) {
      const records: Buffer[] = [];
      forEachRecord(batch, this.read(batch), (offset, length) => {
        records.push(Buffer.from(batch.subarray(offset, offset + length)));
      });
      yield* records;
      await this.readable(signal);
    }
  }

  close(): void {
    this.#closed = true;
    this.#wake();
    this.#poller.close();
    this.#ring.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #wake(): void {
    for (const waiter of this.#waiters) waiter();
  }
}
