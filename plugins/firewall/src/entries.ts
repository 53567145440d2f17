/** Single entries: a hash of addresses, a trie of prefixes and the bitmap in front of them, which change in place. See bpf/lists.h. */
import { XdpchainError } from '@xdpchain/core';
import { type BpfMap, isSystemError } from '@xdpchain/core/bpf';
import { BITS, type Prefix, prefixRange } from './address.js';
import type { ListAction } from './store.js';
import { markFilter } from './tables/filter.js';

const KIND_BITS = 32;
const [KEY_BYTES, VALUE_BYTES] = [24, 24];
const [KINDS, CHANGES_UNTIL_SWEEP, FIRST_CELL] = [0, 1, 2];
const CELL_WORDS = 2 ** 20 / 32;
const FEWEST_CHANGES_BETWEEN_SWEEPS = 1000;
/** A removed prefix shorter than this would leave many cells set, and slow their packets down. */
const WIDE_PREFIX = 16;

export interface Entry extends Prefix {
  action: ListAction;
  /** On the clock of `process.hrtime`, which is the program's too. 0 means never. */
  expires: bigint;
  packets: bigint;
}

const kindOf = (action: ListAction, { family }: Prefix) => Number(family === 6) + (action === 'block' ? 2 : 0);
const isLive = ({ expires }: Entry) => expires === 0n || expires > process.hrtime.bigint();

function encodeKey(action: ListAction, prefix: Prefix): Buffer {
  const key = Buffer.alloc(KEY_BYTES);
  key.writeUInt32LE(KIND_BITS + prefix.length, 0);
  key.writeUInt32LE(kindOf(action, prefix), 4);
  key.write(prefix.address.toString(16).padStart(BITS[prefix.family] / 4, '0'), 8, 'hex');
  return key;
}

function decodeEntry(key: Buffer, value: Buffer): Entry {
  const kind = key.readUInt32LE(4);
  const family = kind & 1 ? 6 : 4;
  const length = value.readUInt32LE(16) - KIND_BITS;
  const address = BigInt(`0x${key.toString('hex', 8, 8 + BITS[family] / 8)}`);
  return {
    action: kind & 2 ? 'block' : 'allow',
    family,
    address: prefixRange({ family, address, length }).first,
    length,
    expires: value.readBigUInt64LE(0),
    packets: value.readBigUInt64LE(8),
  };
}

function mark(filter: Uint32Array, action: ListAction, prefix: Prefix): void {
  const { family, first, last } = prefixRange(prefix);
  const kind = kindOf(action, prefix);
  const firstWord = (address: bigint) => Number(address >> BigInt(BITS[family] - 32));
  const start = FIRST_CELL + kind * CELL_WORDS;
  markFilter(filter.subarray(start, start + CELL_WORDS), family, firstWord(first), firstWord(last));
  filter[KINDS] = (filter[KINDS] as number) | (1 << kind);
}

/** Make changes only under the member's lock. */
export class Entries {
  readonly #addresses: BpfMap;
  readonly #prefixes: BpfMap;
  readonly #filterMap: BpfMap;

  constructor(member: { map(name: string): BpfMap }) {
    this.#addresses = member.map('address_entries');
    this.#prefixes = member.map('prefix_entries');
    this.#filterMap = member.map('entry_filter');
  }

  /** Those that have not expired. */
  all(): Entry[] {
    return this.#stored().filter(isLive);
  }

  /** The longest entry that holds the whole prefix. */
  covering(action: ListAction, prefix: Prefix): Entry | undefined {
    for (let { length } = prefix; length >= 0; ) {
      const wanted = { ...prefix, length };
      const key = encodeKey(action, wanted);
      const value = this.#mapFor(wanted).getRaw(key);
      const entry = value && decodeEntry(key, value);
      if (entry && isLive(entry)) return entry;
      if (!entry && length < BITS[prefix.family]) break;
      length = (entry ?? wanted).length - 1;
    }
    return undefined;
  }

  find(action: ListAction, prefix: Prefix): Entry | undefined {
    const entry = this.covering(action, prefix);
    return entry?.length === prefix.length ? entry : undefined;
  }

  /** An entry that is already there takes the new expiry and keeps its count. Adds all, or none. */
  add(action: ListAction, prefixes: Prefix[], ttl: number | undefined): void {
    const expires = ttl === undefined ? 0n : process.hrtime.bigint() + BigInt(Math.round(ttl * 1e9));
    this.#noteChanges(prefixes.length);
    if (this.#tryToAdd(action, prefixes, expires)) return;
    this.#sweep();
    if (this.#tryToAdd(action, prefixes, expires)) return;
    const limit = `${this.#addresses.info.maxEntries} addresses and as many prefixes`;
    throw new XdpchainError('ENTRIES_FULL', `Single entries are limited to ${limit}. Import big sets as lists.`);
  }

  remove(action: ListAction, prefixes: Prefix[]): void {
    for (const prefix of prefixes) this.#delete(action, prefix);
    if (prefixes.some(({ length }) => length < WIDE_PREFIX)) this.#sweep();
    else this.#noteChanges(prefixes.length);
  }

  /** Returns false if a map is full. */
  #tryToAdd(action: ListAction, prefixes: Prefix[], expires: bigint): boolean {
    const before = prefixes.map((prefix) => this.find(action, prefix));
    let written = 0;
    try {
      for (const prefix of prefixes) {
        this.#write({ ...prefix, action, expires, packets: before[written]?.packets ?? 0n });
        written++;
      }
      return true;
    } catch (error) {
      for (const [index, prefix] of prefixes.slice(0, written).entries()) {
        const old = before[index];
        if (old) this.#write(old);
        else this.#delete(action, prefix);
      }
      if (isSystemError(error, 'E2BIG', 'ENOSPC')) return false;
      throw error;
    }
  }

  #mapFor({ family, length }: Prefix): BpfMap {
    return length === BITS[family] ? this.#addresses : this.#prefixes;
  }

  #delete(action: ListAction, prefix: Prefix): void {
    this.#mapFor(prefix).delete(encodeKey(action, prefix));
  }

  get #filter(): Uint32Array {
    return new Uint32Array(this.#filterMap.memory());
  }

  /** The bitmap comes first: a process that dies in between leaves a needless bit, never an entry that does nothing. */
  #write(entry: Entry): void {
    const value = Buffer.alloc(VALUE_BYTES);
    value.writeBigUInt64LE(entry.expires, 0);
    value.writeBigUInt64LE(entry.packets, 8);
    value.writeUInt32LE(KIND_BITS + entry.length, 16);
    mark(this.#filter, entry.action, entry);
    this.#mapFor(entry).set(encodeKey(entry.action, entry), value);
  }

  #stored(): Entry[] {
    const entries: Entry[] = [];
    for (const { keys, values, count } of [...this.#addresses.rawBatches(), ...this.#prefixes.rawBatches()]) {
      for (let index = 0; index < count; index++) {
        entries.push(decodeEntry(keys.subarray(index * KEY_BYTES), values.subarray(index * VALUE_BYTES)));
      }
    }
    return entries;
  }

  /** A sweep follows as many changes as there were entries, so each change pays a constant share of it. */
  #noteChanges(count: number): void {
    const filter = this.#filter;
    if ((filter[CHANGES_UNTIL_SWEEP] as number) <= count) this.#sweep();
    filter[CHANGES_UNTIL_SWEEP] = Math.max(0, (filter[CHANGES_UNTIL_SWEEP] as number) - count);
  }

  /** Frees expired entries and clears stale bits. The bits of live entries stay set throughout. */
  #sweep(): void {
    const filter = this.#filter;
    const rebuilt = new Uint32Array(filter.length);
    let live = 0;
    for (const entry of this.#stored()) {
      if (isLive(entry)) {
        mark(rebuilt, entry.action, entry);
        live++;
      } else {
        this.#delete(entry.action, entry);
      }
    }
    rebuilt[CHANGES_UNTIL_SWEEP] = Math.max(live, FEWEST_CHANGES_BETWEEN_SWEEPS);
    // Word by word: a block copy may zero its target first.
    for (let index = 0; index < filter.length; index++) filter[index] = rebuilt[index] as number;
  }
}
