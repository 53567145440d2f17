import type { Writable } from 'node:stream';
import { checkOptions, XdpchainError } from '@xdpchain/core';
import { writeCapture } from './capture/capture.js';
import { openOutput, type Rotation } from './capture/output.js';
import { type Counts, readCounts } from './events/counts.js';
import { Reader, type ReadOptions, type Summary } from './events/reader.js';
import { type EventStream, streamEvents } from './events/stream.js';
import type { Member, Options } from './options.js';
import { type PairCount, readPairs } from './traffic/pairs.js';
import { type ProtocolCount, readProtocols } from './traffic/protocols.js';

export interface CaptureOptions extends ReadOptions, Rotation {}

const READ_OPTIONS = { signal: 'object', count: 'number' } as const;
const CAPTURE_OPTIONS = { ...READ_OPTIONS, rotateSize: 'number', rotateCount: 'number' } as const;

function checkWholeNumbers(options: CaptureOptions): void {
  for (const name of ['count', 'rotateSize', 'rotateCount'] as const) {
    const value = options[name];
    if (value !== undefined && !(Number.isInteger(value) && value > 0)) {
      throw new XdpchainError('USAGE', `${name} must be a whole number of at least 1, not ${value}.`);
    }
  }
}

/** A logger in a chain. Its events have one reader at a time, across processes. */
export class Logger {
  readonly #member: Member;
  readonly #readers = new Set<Reader>();

  /** @internal */
  constructor(member: Member) {
    this.#member = member;
    member.onClose(() => {
      for (const reader of this.#readers) reader.close();
    });
  }

  get options(): Options {
    return this.#member.options;
  }

  /** The packets since the member was loaded or the previous reader stopped, and those to come. */
  events(options: ReadOptions = {}): EventStream {
    checkOptions('The options of events()', options, READ_OPTIONS);
    checkWholeNumbers(options);
    return streamEvents(() => this.openReader(options, false));
  }

  /** Writes those packets as pcapng, until `signal` or `count` ends it or the stream closes. It leaves a stream open. */
  async capture(target: string | Writable, options: CaptureOptions = {}): Promise<Summary> {
    checkOptions('The options of capture()', options, CAPTURE_OPTIONS);
    checkWholeNumbers(options);
    const reader = await this.openReader(options, false);
    try {
      const output = await openOutput(target, options, options.signal);
      if (output) await writeCapture(reader, output).finally(() => output.close());
      return reader.summary();
    } finally {
      reader.close();
    }
  }

  counts(): Counts {
    return readCounts(this.#collecting('events').map('tallies'));
  }

  /** Totals since the member was loaded, most bytes first. */
  protocols(): ProtocolCount[] {
    return readProtocols(this.#collecting('protocols').map('protocols'));
  }

  /** Totals since each pair was first seen, most bytes first. */
  pairs(): PairCount[] {
    return readPairs(this.#collecting('pairs').map('pairs'));
  }

  /** @internal */
  async openReader(options: ReadOptions, last: boolean): Promise<Reader> {
    const reader = await Reader.open(this.#collecting('events'), options, last);
    for (const earlier of this.#readers) if (earlier.closed) this.#readers.delete(earlier);
    this.#readers.add(reader);
    return reader;
  }

  #collecting(what: Options['collect']): Member {
    const { name, options } = this.#member;
    if (options.collect === what) return this.#member;
    const fix = `Load a logger with the option "collect: ${what}".`;
    throw new XdpchainError('LOGGER_NOT_COLLECTING', `${name} collects ${options.collect}, not ${what}. ${fix}`);
  }
}
