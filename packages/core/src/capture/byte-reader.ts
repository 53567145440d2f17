import { XdpchainError } from '../errors.js';

/** Takes exact numbers of bytes from a stream, holding no more than one record and one chunk. */
export class ByteReader {
  /** How many bytes have been taken. */
  offset = 0;
  readonly #chunks: AsyncIterator<Uint8Array>;
  #pending: Buffer = Buffer.alloc(0);

  constructor(source: AsyncIterable<Uint8Array>) {
    this.#chunks = source[Symbol.asyncIterator]();
  }

  /** The next bytes, left in place. Fewer than `length` means that the stream has ended. */
  async peek(length: number): Promise<Buffer> {
    if (this.#pending.length < length) await this.#fill(length);
    return this.#pending.subarray(0, length);
  }

  async atEnd(): Promise<boolean> {
    if (this.#pending.length === 0) await this.#fill(1);
    return this.#pending.length === 0;
  }

  async take(length: number): Promise<Buffer> {
    if (this.#pending.length < length) await this.#fill(length);
    if (this.#pending.length < length) {
      const size = this.offset + this.#pending.length;
      throw new XdpchainError('CAPTURE_TRUNCATED', `The capture is cut off: it ends inside a record, at byte ${size}.`);
    }
    const bytes = this.#pending.subarray(0, length);
    this.#pending = this.#pending.subarray(length);
    this.offset += length;
    return bytes;
  }

  async skip(length: number): Promise<void> {
    for (let left = length; left > 0; ) left -= (await this.take(Math.min(left, this.#pending.length || 1))).length;
  }

  /** Everything that has not been taken. */
  async *rest(): AsyncGenerator<Buffer> {
    while (!(await this.atEnd())) yield await this.take(this.#pending.length);
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }

  async #fill(length: number): Promise<void> {
    const parts: Uint8Array[] = [this.#pending];
    for (let size = this.#pending.length; size < length; ) {
      const chunk = await this.#chunks.next();
      if (chunk.done) break;
      parts.push(chunk.value);
      size += chunk.value.length;
    }
    this.#pending = Buffer.concat(parts);
  }
}
