/** Where bytes go: a file, or a stream that may stall or close. */
import { closeSync, constants, fstatSync, ftruncateSync, openSync, rmSync, statSync, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { printable, systemReason, XdpchainError } from '@xdpchain/core';

/** How long a stream may go on taking the backlog after an interruption. */
const GRACE_MS = 2000;
const FIFO_RETRY_MS = 50;

const codeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException).code;

export function outputError(name: string, cause: unknown): XdpchainError {
  return new XdpchainError('LOGGER_OUTPUT', `Can't write to ${printable(name)}: ${systemReason(cause)}.`, { cause });
}

export function refuseTerminal(fd: number): void {
  if (isatty(fd)) throw new XdpchainError('USAGE', 'A capture is binary. Write it to a file or a pipe, or use tail.');
}

export class StreamOutput {
  #deadline = Number.POSITIVE_INFINITY;
  #timer: NodeJS.Timeout | undefined;
  #giveUp: (() => void) | undefined;

  constructor(
    private readonly stream: Writable,
    private readonly name: string,
    private readonly signal: AbortSignal | undefined,
    private readonly owned = false,
  ) {
    stream.on('error', this.#ignore);
    if (signal?.aborted) this.#startGrace();
    else signal?.addEventListener('abort', this.#startGrace);
  }

  /** Resolves once the stream has taken the chunk; to false if its reader has gone, or is too slow to wait for. */
  write(chunk: Buffer | string): Promise<boolean> {
    if (performance.now() >= this.#deadline) return Promise.resolve(false);
    // A socket is done with the bytes when it calls back. Other streams may keep them.
    const stable = typeof chunk === 'string' || this.stream instanceof Socket ? chunk : Buffer.from(chunk);
    return new Promise((resolve, reject) => {
      this.#giveUp = () => resolve(false);
      this.stream.write(stable, (error) => {
        const closed = ['EPIPE', 'ECONNRESET', 'ERR_STREAM_DESTROYED'].includes((error && codeOf(error)) ?? '');
        if (error && !closed) reject(outputError(this.name, error));
        else resolve(!error);
      });
    });
  }

  close(): void {
    clearTimeout(this.#timer);
    this.signal?.removeEventListener('abort', this.#startGrace);
    if (this.owned) this.stream.destroy();
    // A failed write reports to its callback first, and as an event later.
    else if (!this.stream.errored) this.stream.off('error', this.#ignore);
  }

  readonly #ignore = (): void => {};

  readonly #startGrace = (): void => {
    this.#deadline = performance.now() + GRACE_MS;
    this.#timer = setTimeout(() => this.#giveUp?.(), GRACE_MS);
  };
}

/** A pipe gets a handle of its own: a write that waits in `process.stdout` can't be cancelled, and holds the process. */
export function standardOutput(signal: AbortSignal | undefined): StreamOutput {
  const { stdout } = process;
  const isPipe = stdout instanceof Socket && !stdout.isTTY;
  const stream = isPipe ? new Socket({ fd: stdout.fd, readable: false }) : stdout;
  return new StreamOutput(stream, 'standard output', signal, isPipe);
}

export interface Rotation {
  /** Start a new file rather than let one grow beyond this many bytes. */
  rotateSize?: number;
  /** Keep only this many of the newest files. */
  rotateCount?: number;
}

/** A file and its successors `<path>.1`, `<path>.2` and so on. It writes synchronously, which costs the least. */
export class FileOutput {
  /** The bytes in the current file. */
  size = 0;
  #index = -1;

  constructor(
    private fd: number,
    private readonly path: string,
    readonly rotation: Rotation,
  ) {}

  /** The first file keeps its old contents until this is called, in case the capture can't start. */
  startFile(): void {
    const { rotateCount = Number.POSITIVE_INFINITY } = this.rotation;
    this.#index++;
    try {
      if (this.#index > 0) {
        const next = openSync(this.#pathOf(this.#index), 'w');
        closeSync(this.fd);
        this.fd = next;
      }
      this.truncate(0);
      if (this.#index >= rotateCount) rmSync(this.#pathOf(this.#index - rotateCount), { force: true });
    } catch (error) {
      throw outputError(this.#pathOf(this.#index), error);
    }
  }

  /** After a failure, `size` includes the part that was written. */
  write(bytes: Buffer): boolean {
    try {
      for (let done = 0; done < bytes.length; ) {
        const written = writeSync(this.fd, bytes, done);
        done += written;
        this.size += written;
      }
      return true;
    } catch (error) {
      throw outputError(this.#pathOf(this.#index), error);
    }
  }

  truncate(size: number): void {
    if (fstatSync(this.fd).isFile()) ftruncateSync(this.fd, size);
    this.size = size;
  }

  close(): void {
    closeSync(this.fd);
  }

  #pathOf(index: number): string {
    return index === 0 ? this.path : `${this.path}.${index}`;
  }
}

export type Output = FileOutput | StreamOutput;

/** Opens a path or wraps a stream. For a named pipe it waits for a reader, and gives null if `signal` aborts first. */
export async function openOutput(
  target: string | Writable,
  rotation: Rotation,
  signal: AbortSignal | undefined,
): Promise<Output | null> {
  const rotates = rotation.rotateSize !== undefined;
  if (!rotates && rotation.rotateCount !== undefined) {
    throw new XdpchainError('USAGE', 'A count of files to keep needs a size at which to rotate.');
  }
  const unrotatable = new XdpchainError('USAGE', 'Only a regular file can be rotated, not a pipe or a device.');
  if (typeof target !== 'string') {
    if (rotates) throw unrotatable;
    return target === process.stdout ? standardOutput(signal) : new StreamOutput(target, 'the stream', signal);
  }
  for (;;) {
    let isFifo = false;
    try {
      const existing = statSync(target, { throwIfNoEntry: false });
      if (rotates && existing && !existing.isFile() && !existing.isDirectory()) throw unrotatable;
      isFifo = existing?.isFIFO() ?? false;
      const fd = openSync(target, constants.O_WRONLY | (isFifo ? constants.O_NONBLOCK : constants.O_CREAT));
      if (isFifo) return new StreamOutput(new Socket({ fd, readable: false }), target, signal, true);
      return new FileOutput(fd, target, rotation);
    } catch (error) {
      if (error === unrotatable) throw error;
      if (!isFifo || codeOf(error) !== 'ENXIO') throw outputError(target, error);
    }
    if (signal?.aborted) return null;
    await sleep(FIFO_RETRY_MS);
  }
}
