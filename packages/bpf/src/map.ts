import { type MapDefinition, native, type RawMapInfo } from '@xdpchain/native';
import { Btf } from './btf/btf.js';
import { type Codec, mapCodec, writeValue } from './btf/codec.js';
import { MapType } from './constants.js';
import { isSystemError, unless, XdpchainError } from './errors.js';
import { Pinnable } from './handle.js';

export type MapInfo = Omit<RawMapInfo, 'btfId' | 'keyTypeId' | 'valueTypeId'>;

/** Keys and values laid end to end, as the kernel's batch calls have them. */
export interface RawBatch {
  keys: Buffer;
  values: Buffer;
  count: number;
}

const PER_CPU: number[] = [MapType.percpu_hash, MapType.percpu_array, MapType.lru_percpu_hash];
const UPDATE_FLAGS = { any: 0, create: 1, replace: 2 };
const NO_BATCHES = ['ENOTSUPP', 'EOPNOTSUPP', 'EINVAL'];
const BATCH_BYTES = 1 << 20;

const padded = (size: number) => Math.ceil(size / 8) * 8;

/** How many values a per-CPU map holds for each key. It may be more than the CPUs that this process sees. */
export const possibleCpus = (): number => native.possibleCpus();

function add(total: unknown, part: unknown): unknown {
  if (typeof total === 'number') return total + (part as number);
  if (typeof total === 'bigint') return total + (part as bigint);
  if (Array.isArray(total)) return total.map((item, index) => add(item, (part as unknown[])[index]));
  if (typeof total !== 'object' || total === null || total instanceof Uint8Array) return total;
  const parts = part as Record<string, unknown>;
  return Object.fromEntries(Object.entries(total).map(([name, item]) => [name, add(item, parts[name])]));
}

/**
 * A map whose keys and values are typed from its BTF (see `Codec`). In a per-CPU map, a value is an array with an item
 * for each possible CPU; writing anything else gives it to every CPU. Raw bytes may be written in place of either.
 */
export class BpfMap<Key = unknown, Value = unknown> extends Pinnable {
  #info: RawMapInfo | undefined;
  #codecs: { key: Codec; value: Codec } | undefined;
  #memory: ArrayBuffer | undefined;

  /** `inner` is the model of a map of maps' values. */
  static create<Key = unknown, Value = unknown>(definition: MapDefinition, inner?: BpfMap): BpfMap<Key, Value> {
    return new BpfMap(native.mapCreate(definition, inner?.descriptor));
  }

  static open<Key = unknown, Value = unknown>(pinPath: string): BpfMap<Key, Value> {
    return new BpfMap(native.objectGet(pinPath));
  }

  static fromId<Key = unknown, Value = unknown>(id: number): BpfMap<Key, Value> {
    return new BpfMap(native.mapById(id));
  }

  get info(): MapInfo {
    return this.#rawInfo;
  }

  get isPerCpu(): boolean {
    return PER_CPU.includes(this.info.type);
  }

  /** The bytes of one raw value: in a per-CPU map, each CPU's rounded up to 8. */
  get rawValueSize(): number {
    return this.isPerCpu ? padded(this.info.valueSize) * possibleCpus() : this.info.valueSize;
  }

  duplicate(): BpfMap<Key, Value> {
    return new BpfMap(native.duplicate(this.fd));
  }

  encodeKey(key: Key | Uint8Array): Buffer {
    const bytes = Buffer.alloc(this.info.keySize);
    writeValue(this.#typed.key, bytes, 0, key, 'The key');
    return bytes;
  }

  /** Fields that `value` leaves out come from the raw value `base`, or else are zero. */
  encodeValue(value: Value | Uint8Array, base?: Uint8Array): Buffer {
    const bytes = Buffer.alloc(this.rawValueSize, base ?? 0);
    if (value instanceof Uint8Array && value.length === bytes.length) return bytes.fill(value);
    const cpus = this.isPerCpu ? possibleCpus() : 1;
    const each = this.isPerCpu && Array.isArray(value) && value.length === cpus ? value : Array(cpus).fill(value);
    for (const [cpu, item] of each.entries()) {
      writeValue(this.#typed.value, bytes, cpu * padded(this.info.valueSize), item, 'The value');
    }
    return bytes;
  }

  decodeKey(bytes: Buffer, offset = 0): Key {
    return this.#typed.key.read(bytes, offset) as Key;
  }

  decodeValue(bytes: Buffer, offset = 0): Value {
    const read = (_: unknown, cpu: number) => this.#typed.value.read(bytes, offset + cpu * padded(this.info.valueSize));
    return (this.isPerCpu ? Array.from({ length: possibleCpus() }, read) : read(null, 0)) as Value;
  }

  getRaw(key: Key | Uint8Array): Buffer | undefined {
    const value = Buffer.alloc(this.rawValueSize);
    return native.mapLookup(this.descriptor, this.#keyBytes(key), value) ? value : undefined;
  }

  get(key: Key | Uint8Array): Value | undefined {
    const bytes = this.getRaw(key);
    return bytes && this.decodeValue(bytes);
  }

  /** Adds up the numbers in a per-CPU value, field by field. */
  sum(key: Key | Uint8Array): (Value extends (infer Item)[] ? Item : Value) | undefined {
    const value = this.get(key);
    return this.isPerCpu ? ((value as unknown[] | undefined)?.reduce(add) as never) : (value as never);
  }

  /** `create` fails with EEXIST if the key is there, and `replace` with ENOENT if it is not. A full map gives E2BIG. */
  set(key: Key | Uint8Array, value: Value | Uint8Array, mode: keyof typeof UPDATE_FLAGS = 'any'): void {
    const isRaw = value instanceof Uint8Array && value.length === this.rawValueSize;
    native.mapUpdate(this.descriptor, this.#keyBytes(key), isRaw ? value : this.encodeValue(value), UPDATE_FLAGS[mode]);
  }

  /** Tells whether the key was there. */
  delete(key: Key | Uint8Array): boolean {
    return native.mapDelete(this.descriptor, this.#keyBytes(key));
  }

  *entries(): Generator<[Key, Value]> {
    const { keySize } = this.info;
    const valueSize = this.rawValueSize;
    for (const { keys, values, count } of this.rawBatches()) {
      for (let index = 0; index < count; index++) {
        yield [this.decodeKey(keys, index * keySize), this.decodeValue(values, index * valueSize)];
      }
    }
  }

  /** Reads the whole map, in batches where its type has them. */
  *rawBatches(): Generator<RawBatch> {
    const { keySize, maxEntries } = this.info;
    const valueSize = this.rawValueSize;
    if (keySize === 0) throw new XdpchainError('MAP_UNSUPPORTED', `Map ${this.info.name} has no keys to list.`);
    const cursor = Buffer.alloc(Math.max(keySize, 8));
    // A batch must hold a whole hash bucket.
    const size = Math.min(maxEntries, Math.max(64, Math.floor(BATCH_BYTES / (keySize + valueSize))));
    for (let resume = false; ; resume = true) {
      const [keys, values] = [Buffer.alloc(size * keySize), Buffer.alloc(size * valueSize)];
      const batch = unless(resume ? ['none'] : NO_BATCHES, () =>
        native.mapLookupBatch(this.descriptor, cursor, resume, keys, values),
      );
      if (!batch) return yield* this.#entryByEntry();
      const { count, done } = batch;
      if (count > 0)
        yield { keys: keys.subarray(0, count * keySize), values: values.subarray(0, count * valueSize), count };
      if (done) return;
    }
  }

  /** Writes many entries off the event loop. */
  async setMany(entries: Iterable<readonly [Key | Uint8Array, Value | Uint8Array]>): Promise<void> {
    const all = [...entries];
    const keys = Buffer.concat(all.map(([key]) => this.#keyBytes(key)));
    await this.setBatch(keys, Buffer.concat(all.map(([, value]) => this.encodeValue(value))));
  }

  /** Writes raw keys and values, each laid end to end, off the event loop. */
  async setBatch(keys: Uint8Array, values: Uint8Array): Promise<void> {
    if (keys.length === 0) return;
    try {
      await native.mapUpdateBatch(this.descriptor, keys, values);
    } catch (error) {
      if (!isSystemError(error, ...NO_BATCHES)) throw error;
      const item = (bytes: Uint8Array, size: number, index: number) => bytes.subarray(index * size, (index + 1) * size);
      for (let index = 0; index * this.info.keySize < keys.length; index++) {
        this.set(item(keys, this.info.keySize, index), item(values, this.rawValueSize, index));
      }
    }
  }

  /** Deletes raw keys, laid end to end, off the event loop. Absent ones are skipped. */
  async deleteBatch(keys: Uint8Array): Promise<void> {
    const { keySize } = this.info;
    const deleted = await native.mapDeleteBatch(this.descriptor, keys).catch((error) => {
      if (!isSystemError(error, ...NO_BATCHES)) throw error;
      return 0;
    });
    for (let offset = deleted * keySize; offset < keys.length; offset += keySize) {
      this.delete(keys.subarray(offset, offset + keySize));
    }
  }

  /** The values of a `BPF_F_MMAPABLE` array, each rounded up to 8 bytes, shared with the kernel until `close()`. */
  memory(): ArrayBuffer {
    this.#memory ??= native.mapMemory(this.descriptor, padded(this.info.valueSize) * this.info.maxEntries);
    return this.#memory;
  }

  /** Forbids any further write by a process. */
  freeze(): void {
    native.mapFreeze(this.descriptor);
  }

  override close(): void {
    if (this.#memory) native.unmapMemory(this.#memory);
    this.#memory = undefined;
    super.close();
  }

  get #rawInfo(): RawMapInfo {
    this.#info ??= native.mapInfo(this.descriptor);
    return this.#info;
  }

  get #typed(): { key: Codec; value: Codec } {
    if (this.#codecs) return this.#codecs;
    const { btfId, keyTypeId, keySize, valueTypeId, valueSize } = this.#rawInfo;
    const btf = btfId === 0 ? null : new Btf(native.btfById(btfId));
    this.#codecs = { key: mapCodec(btf, keyTypeId, keySize), value: mapCodec(btf, valueTypeId, valueSize) };
    return this.#codecs;
  }

  #keyBytes(key: Key | Uint8Array): Uint8Array {
    return key instanceof Uint8Array && key.length === this.info.keySize ? key : this.encodeKey(key);
  }

  *#entryByEntry(): Generator<RawBatch> {
    for (let previous: Buffer | null = null; ; ) {
      const keys = Buffer.alloc(this.info.keySize);
      if (!native.mapNextKey(this.descriptor, previous, keys)) return;
      const values = this.getRaw(keys);
      if (values) yield { keys, values, count: 1 };
      previous = keys;
    }
  }
}
