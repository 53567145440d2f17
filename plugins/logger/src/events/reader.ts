import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type Lease, XdpchainError } from '@xdpchain/core';
import { RingBuffer } from '@xdpchain/core/bpf';
import type { Member } from '../options.js';
import { Batch } from './batch.js';
import { type Counts, type Ledger, readCounts, type Tallies } from './counts.js';
import { Names } from './names.js';
import { FORMAT, MAX_SNAPLEN } from './record.js';

export interface ReadOptions {
  /** Ends the reading, after the events that were in the ring by then. */
  signal?: AbortSignal;
  /** Ends it after this many events. */
  count?: number;
}

/** `matched` is the sum of the others. */
export interface Summary {
  matched: number;
  delivered: number;
  /** The ring was full, or the output failed. */
  lost: number;
  /** Left out by sampling, by the rate limit or after `count`. */
  suppressed: number;
}

const MEMBER_CHECK_MS = 1000;
const LARGEST_RECORD_BYTES = 2 * MAX_SNAPLEN + 64;
/** A reader that has caught up rests for 1 ms for each this much of the ring, so that a flood is read in batches. */
const RING_BYTES_PER_PAUSE_MS = 2 ** 20;
const MAX_PAUSE_MS = 16;

/** The one consumer of a member's ring. An event stays in the ring until it has been delivered. */
export class Reader {
  readonly batch = new Batch();
  readonly names: Names;
  readonly ifindex: number;
  readonly #ring: RingBuffer;
  readonly #ringId: number;
  readonly #pauseMs: number;
  readonly #tallies: Tallies;
  readonly #ledger: Ledger;
  readonly #memberCheck: NodeJS.Timeout;
  readonly #stopping = new AbortController();
  #delivered = 0;
  #deliveredOfBatch = 0;
  #deliveredAtCheck = 0;
  #caughtUp = false;
  /** Set once the reading is to end: the counts at that moment, and how much of the ring is still to be read. */
  #end: { counts: Counts; bytesLeft: number } | undefined;
  #failure: unknown;
  #summary: Summary | undefined;

  /** With `last`, the member leaves after this reader, so the summary must account for what stays in the ring. */
  static async open(member: Member, options: ReadOptions, last: boolean): Promise<Reader> {
    const format = Number((member.map('ledger') as Ledger).get(0)?.format);
    if (format !== FORMAT) {
      const problem = `${member.name} writes events in format ${format}, and this release reads ${FORMAT}`;
      throw new XdpchainError('LOGGER_FORMAT', `${problem}. Unload it and load it again.`);
    }
    const lease = await member.lease('events');
    try {
      return new Reader(member, lease, options, last);
    } catch (error) {
      lease.release();
      throw error;
    }
  }

  private constructor(
    private readonly member: Member,
    private readonly lease: Lease,
    private readonly options: ReadOptions,
    private readonly last: boolean,
  ) {
    this.names = new Names(member);
    this.ifindex = member.interface.index;
    const events = member.map('events');
    this.#ring = new RingBuffer(events);
    this.#ringId = events.info.id;
    this.#pauseMs = Math.min(MAX_PAUSE_MS, Math.ceil(events.info.maxEntries / RING_BYTES_PER_PAUSE_MS));
    this.#tallies = (member.map('tallies') as Tallies).duplicate();
    this.#ledger = (member.map('ledger') as Ledger).duplicate();
    this.#memberCheck = setInterval(() => this.#checkMember(), MEMBER_CHECK_MS).unref();
    if (options.signal?.aborted) this.#stop();
    else options.signal?.addEventListener('abort', this.#stop);
  }

  get closed(): boolean {
    return this.#summary !== undefined;
  }

  /** Fills `batch` with the oldest events that have not been delivered. Resolves to false at the end. */
  async next(): Promise<boolean> {
    while (!this.closed && this.#wanted() > 0) {
      await (this.#caughtUp ? sleep(this.#pauseMs) : nextTurn());
      if (this.closed || this.#wanted() === 0) break;
      const { bytes } = this.batch;
      const size = this.#ring.peek(this.#end ? bytes.subarray(0, this.#end.bytesLeft) : bytes);
      this.#caughtUp = size < bytes.length - LARGEST_RECORD_BYTES;
      this.#deliveredOfBatch = 0;
      this.batch.index(size, this.#wanted());
      if (this.batch.count > 0) return true;
      await this.#ring.readable(this.#stopping.signal);
      if (!this.#end) this.#caughtUp = false;
    }
    if (this.#failure) throw this.#failure;
    return false;
  }

  /** Frees the next `count` events of the batch. */
  deliver(count: number): void {
    if (this.closed) return;
    const size = this.batch.sizeOf(this.#deliveredOfBatch + count) - this.batch.sizeOf(this.#deliveredOfBatch);
    this.#ring.consume(size);
    this.#deliveredOfBatch += count;
    this.#delivered += count;
    if (this.#end) this.#end.bytesLeft -= size;
  }

  /** Covers the packets since the previous reader closed, apart from those that wait in the ring for the next. */
  summary(): Summary {
    return this.#summary ?? this.#summarise(this.#end?.counts ?? readCounts(this.#tallies));
  }

  close(): Summary {
    if (this.#summary) return this.#summary;
    const counts = this.#stop();
    this.#summary = this.#summarise(counts);
    const suppressed = BigInt(counts.sampledOut + counts.rateLimited);
    this.#ledger.set(0, { format: BigInt(FORMAT), lost: BigInt(counts.lost), suppressed });
    clearInterval(this.#memberCheck);
    this.options.signal?.removeEventListener('abort', this.#stop);
    for (const handle of [this.#ring, this.#tallies, this.#ledger]) handle.close();
    this.lease.release();
    return this.#summary;
  }

  #summarise(counts: Counts): Summary {
    const reported = this.#ledger.get(0);
    const delivered = this.#delivered;
    let lost = counts.lost - Number(reported?.lost);
    let suppressed = counts.sampledOut + counts.rateLimited - Number(reported?.suppressed);
    // The kernel counts an event just after queuing it, so a delivered one may not have been counted yet.
    const abandoned = this.last ? Math.max(0, counts.queued - delivered) : 0;
    if (delivered === this.options.count) suppressed += abandoned;
    else lost += abandoned;
    return { matched: delivered + lost + suppressed, delivered, lost, suppressed };
  }

  #wanted(): number {
    if (this.#end && this.#end.bytesLeft <= 0) return 0;
    return (this.options.count ?? Number.POSITIVE_INFINITY) - this.#delivered;
  }

  readonly #stop = (): Counts => {
    // In this order, every event that has been counted is within the bytes left.
    this.#end ??= { counts: readCounts(this.#tallies), bytesLeft: this.#ring.pending };
    this.#stopping.abort();
    return this.#end.counts;
  };

  #checkMember(): void {
    const isFlowing = this.#delivered > this.#deliveredAtCheck;
    this.#deliveredAtCheck = this.#delivered;
    if (isFlowing) return;
    let cause: unknown;
    try {
      if (this.member.map('events').info.id === this.#ringId) return;
    } catch (error) {
      cause = error;
    }
    const where = `${this.member.name} on ${this.names.interface(this.ifindex)}`;
    const isDeleted = cause instanceof XdpchainError && cause.code === 'INTERFACE_NOT_FOUND';
    const fate = isDeleted ? 'has gone, with its interface' : 'was unloaded, or its ring replaced';
    this.#failure ??= new XdpchainError('LOGGER_GONE', `${where} ${fate}.`, { cause });
    this.#stop();
  }
}
