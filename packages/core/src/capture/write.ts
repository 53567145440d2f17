import { closeSync, openSync, writeFileSync } from 'node:fs';
import { XdpchainError } from '../errors.js';
import { printable, systemReason } from '../text.js';
import { LINKTYPE_ETHERNET } from './ethernet.js';
import { type CaptureInterface, NANOSECONDS_PER_SECOND } from './packet.js';
import { MICROSECOND_MAGIC, NANOSECOND_MAGIC } from './pcap.js';
import { BLOCK, BYTE_ORDER_MAGIC, OPTION, padded } from './pcapng.js';

const SNAP_LENGTH = 262_144;
const FLUSH_BYTES = 64 * 1024;
const VERDICT_TYPE_XDP = 2;

export interface FrameRecord {
  frame: Buffer;
  /** Nanoseconds since 1970. */
  timestamp: bigint;
  interface: CaptureInterface;
  /** The kernel's number for the verdict. Like the comment, it has a place in pcapng only. */
  verdict: number;
  comment: string;
}

/** Turns frames into the bytes of a file. Its header waits for the first frame, which sets the resolution. */
interface Format {
  header(first: FrameRecord | undefined): Buffer;
  record(record: FrameRecord): Buffer;
}

function words(...values: number[]): Buffer {
  const bytes = Buffer.allocUnsafe(4 * values.length);
  for (const [index, value] of values.entries()) bytes.writeUInt32LE(value >>> 0, 4 * index);
  return bytes;
}

const halves = (first: number, second: number): number => first | (second << 16);
const pad = (bytes: Buffer): Buffer => Buffer.concat([bytes], padded(bytes.length));
const option = (code: number, value: Buffer): Buffer => Buffer.concat([words(halves(code, value.length)), pad(value)]);

function block(type: number, ...parts: Buffer[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 12);
  return Buffer.concat([words(type, length), ...parts, words(length)]);
}

function pcapFormat(): Format {
  let nanosecondsPerTick = 1000n;
  return {
    header(first) {
      if (first && first.interface.ticksPerSecond > 1_000_000n) nanosecondsPerTick = 1n;
      const magic = nanosecondsPerTick === 1n ? NANOSECOND_MAGIC : MICROSECOND_MAGIC;
      return words(magic, halves(2, 4), 0, 0, SNAP_LENGTH, LINKTYPE_ETHERNET);
    },
    record({ frame, timestamp }) {
      const ticks = Number((timestamp % NANOSECONDS_PER_SECOND) / nanosecondsPerTick);
      return Buffer.concat([
        words(Number(timestamp / NANOSECONDS_PER_SECOND), ticks, frame.length, frame.length),
        frame,
      ]);
    },
  };
}

function pcapngFormat(): Format {
  const endOfOptions = words(OPTION.end);
  return {
    header: () =>
      Buffer.concat([
        block(BLOCK.section, words(BYTE_ORDER_MAGIC, halves(1, 0), -1, -1)),
        block(
          BLOCK.interface,
          words(LINKTYPE_ETHERNET, SNAP_LENGTH),
          option(OPTION.resolution, Buffer.of(9)),
          endOfOptions,
        ),
      ]),
    record: ({ frame, timestamp, verdict, comment }) =>
      block(
        BLOCK.packet,
        words(0, Number(timestamp >> 32n), Number(timestamp & 0xffff_ffffn), frame.length, frame.length),
        pad(frame),
        option(OPTION.comment, Buffer.from(comment)),
        option(OPTION.verdict, Buffer.concat([Buffer.of(VERDICT_TYPE_XDP), words(verdict, 0)])),
        endOfOptions,
      ),
  };
}

/** Writes Ethernet frames to a file: classic pcap if its name ends in `.pcap` or `.cap`, and otherwise pcapng. */
export class CaptureWriter {
  readonly #path: string;
  readonly #format: Format;
  #descriptor: number | undefined;
  #started = false;
  #pending: Buffer[] = [];
  #pendingBytes = 0;

  constructor(path: string) {
    this.#path = path;
    this.#format = /\.p?cap$/i.test(path) ? pcapFormat() : pcapngFormat();
    this.#descriptor = this.#attempt(() => openSync(path, 'w', 0o600));
  }

  write(record: FrameRecord): void {
    this.#start(record);
    const bytes = this.#format.record(record);
    this.#pending.push(bytes);
    this.#pendingBytes += bytes.length;
    if (this.#pendingBytes >= FLUSH_BYTES) this.#flush();
  }

  close(): void {
    if (this.#descriptor === undefined) return;
    try {
      this.#start(undefined);
      this.#flush();
    } finally {
      closeSync(this.#descriptor);
      this.#descriptor = undefined;
    }
  }

  #start(first: FrameRecord | undefined): void {
    if (!this.#started) this.#pending.push(this.#format.header(first));
    this.#started = true;
  }

  #flush(): void {
    const bytes = Buffer.concat(this.#pending);
    this.#pending = [];
    this.#pendingBytes = 0;
    this.#attempt(() => writeFileSync(this.#descriptor ?? -1, bytes));
  }

  #attempt<Result>(operation: () => Result): Result {
    try {
      return operation();
    } catch (cause) {
      throw new XdpchainError('FILE_UNWRITABLE', `Cannot write ${printable(this.#path)}: ${systemReason(cause)}.`, {
        cause,
      });
    }
  }
}
