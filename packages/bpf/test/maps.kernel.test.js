import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readlinkSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { BpfMap, BpfObject, MapType, onCpu, possibleCpus, RingBuffer } from '@xdpchain/bpf';
import { native } from '@xdpchain/native';
import { compileBpf } from '@xdpchain/testing';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';

const map = (name, type, key, value, entries, more = '') =>
  `struct { __uint(type, BPF_MAP_TYPE_${type}); __uint(max_entries, ${entries}); __type(key, ${key}); __type(value, ${value}); ${more} } ${name} SEC(".maps");`;

const path = compileBpf(`
  #include <linux/bpf.h>
  #include <bpf/bpf_helpers.h>
  enum state { IDLE, BUSY = 7 };
  struct record { __s8 tiny; _Bool flag; __be16 port; enum state state; __u64 big; __s64 negative; __u8 mac[6];
                  __u16 low : 3, high : 9; struct { __u32 inner[2]; } nested; union { __u32 word; }; };
  struct triple { __u32 a, b, c; };
  ${map('records', 'HASH', '__u32', 'struct record', 100000, '__uint(map_flags, BPF_F_NO_PREALLOC);')}
  ${map('counts', 'PERCPU_ARRAY', '__u32', 'struct triple', 1)}
  ${map('shared', 'ARRAY', '__u32', '__u64', 4, '__uint(map_flags, BPF_F_MMAPABLE);')}
  struct { __uint(type, BPF_MAP_TYPE_RINGBUF); __uint(max_entries, 65536); } events SEC(".maps");
  const volatile __u32 step = 1;
  __u32 sequence;
  SEC("xdp") int writer(struct xdp_md *ctx) {
    __u32 key = 0;
    struct record record;
    __builtin_memset(&record, 0, sizeof record);
    record.tiny = -2, record.flag = 1, record.port = 0x5000, record.state = BUSY, record.big = -1, record.negative = -5;
    record.mac[5] = 9, record.low = 5, record.high = 300, record.nested.inner[1] = 4, record.word = 6;
    bpf_map_update_elem(&records, &key, &record, BPF_ANY);
    struct triple *count = bpf_map_lookup_elem(&counts, &key);
    if (count) count->c += step;
    sequence++;
    bpf_ringbuf_output(&events, &sequence, 4, 0);
    __u64 *verdict = bpf_map_lookup_elem(&shared, &key);
    return verdict ? *verdict : 0;
  }
  char LICENSE[] SEC("license") = "Dual MIT/GPL";
`);

const frame = Buffer.alloc(64);
const bpfDescriptors = () =>
  readdirSync('/proc/self/fd').filter((fd) => {
    try {
      return readlinkSync(`/proc/self/fd/${fd}`).includes('bpf');
    } catch {
      return false;
    }
  }).length;

let loaded;
beforeAll(async () => {
  loaded = await BpfObject.open(path).load({ constants: { step: 10 } });
});
afterAll(() => loaded.close());

async function fresh(context) {
  const own = await BpfObject.open(path).load();
  context.onTestFinished(() => own.close());
  return own;
}

test('reads what C wrote, field by field', () => {
  loaded.program('writer').testRun(frame);
  expect(loaded.map('records').get(0)).toEqual({
    tiny: -2,
    flag: true,
    port: 80,
    state: 'BUSY',
    big: 2n ** 64n - 1n,
    negative: -5n,
    mac: Buffer.of(0, 0, 0, 0, 0, 9),
    low: 5,
    high: 300,
    nested: { inner: [0, 4] },
    word: 6,
  });
});

test('writes what it reads back', () => {
  const record = fc.record({
    tiny: fc.integer({ min: -128, max: 127 }),
    flag: fc.boolean(),
    port: fc.nat(65535),
    state: fc.constantFrom('IDLE', 'BUSY', 3),
    big: fc.bigInt(0n, 2n ** 64n - 1n),
    negative: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    low: fc.nat(7),
    high: fc.nat(511),
  });
  const records = loaded.map('records');
  const roundTrip = (value) => {
    records.set(1, value);
    expect(records.get(1)).toMatchObject(value);
  };
  fc.assert(fc.property(record, roundTrip), { seed: 7, numRuns: 100 });
});

test.for([
  [{ tiny: 128 }, /tiny must be a whole number from -128 to 127/],
  [{ low: 8 }, /from 0 to 7/],
  [{ big: 1.5 }, /big must be a whole number/],
  [{ mac: Buffer.alloc(7) }, /at most 6 bytes/],
  [{ nested: { inner: [1, 2, 3] } }, /nested.inner must be a list of at most 2/],
  [{ tinny: 1 }, /has no "tinny"/],
])('refuses %o', ([value, message]) => {
  expect(() => loaded.map('records').set(2, value)).toThrow(message);
});

test('pads per-CPU values to 8 bytes, for every possible CPU', () => {
  const counts = loaded.map('counts');
  counts.set(0, { a: 1 });
  onCpu(0, () => loaded.program('writer').testRun(frame, { repeat: 3 }));
  expect(counts.rawValueSize).toBe(16 * possibleCpus());
  expect(counts.get(0)[0]).toEqual({ a: 1, b: 0, c: 30 });
  expect(counts.sum(0)).toEqual({ a: possibleCpus(), b: 0, c: 30 });
});

test('writes, reads and deletes in batches', async (context) => {
  const records = (await fresh(context)).map('records');
  const count = process.env.XDPCHAIN_GUEST ? 500 : 30_000;
  await records.setMany(Array.from({ length: count }, (_, key) => [key, { word: key }]));
  expect([...records.entries()].filter(([key, { word }]) => key === word)).toHaveLength(count);
  await records.deleteBatch(Buffer.from(Uint32Array.of(1, 999_999, 2).buffer));
  expect([0, 1, 2, 3].map((key) => records.get(key)?.word)).toEqual([0, undefined, undefined, 3]);
});

test('shares memory with the program until the map is closed', async (context) => {
  const own = await fresh(context);
  const view = new BigUint64Array(own.map('shared').memory());
  view[0] = 3n;
  expect(own.program('writer').testRun(frame).returned).toBe(3);
  own.map('shared').close();
  expect(view).toHaveLength(0);
});

test('wakes a waiting reader, and keeps order when the ring wraps', async (context) => {
  const own = await fresh(context);
  const ring = new RingBuffer(own.map('events'));
  const produce = () => own.program('writer').testRun(frame, { repeat: 3000 });
  setImmediate(produce);
  let last = 0;
  for await (const record of ring.records()) {
    if (record.readUInt32LE(0) !== ++last) break;
    if (last === 9000) ring.close();
    else if (last % 3000 === 0) setImmediate(produce);
  }
  expect(last).toBe(9000);
});

test('checks buffer lengths natively', () => {
  const { descriptor } = loaded.map('counts');
  expect(() => native.mapLookup(descriptor, Buffer.alloc(4), Buffer.alloc(12))).toThrow(
    /the value must be \d+ bytes long, not 12/,
  );
  expect(() => native.mapUpdate(descriptor, Buffer.alloc(3), Buffer.alloc(16 * possibleCpus()), 0)).toThrow(
    /the key must be 4/,
  );
  expect(() => native.mapLookupBatch(descriptor, Buffer.alloc(8), false, Buffer.alloc(8), Buffer.alloc(8))).toThrow(
    RangeError,
  );
  expect(() => native.mapInfo({ fd: 0 })).toThrow(/expected a Descriptor/);
});

test('closes once, however often it is asked, and not a duplicate', () => {
  const before = bpfDescriptors();
  const original = BpfMap.create({ name: 'owned', type: MapType.array, keySize: 4, valueSize: 4, maxEntries: 1 });
  const copy = original.duplicate();
  expect(execFileSync('ls', ['-l', '/proc/self/fd'], { encoding: 'utf8' })).not.toContain('bpf');
  original.close();
  original.close();
  expect(() => original.get(0)).toThrow(/closed/);
  expect(copy.get(0)).toBe(0);
  copy.close();
  expect(bpfDescriptors()).toBe(before);
});

test('a worker thread that is terminated while it waits leaves no descriptor', async () => {
  const before = bpfDescriptors();
  const script = `import('@xdpchain/bpf').then(async ({ BpfObject, RingBuffer }) => {
    const loaded = await BpfObject.open(${JSON.stringify(path)}).load();
    const waiting = new RingBuffer(loaded.map('events')).readable();
    require('node:worker_threads').parentPort.postMessage('waiting');
    await waiting.then(() => loaded);
  });`;
  const worker = new Worker(script, { eval: true });
  await once(worker, 'message');
  expect(bpfDescriptors()).toBeGreaterThan(before);
  await worker.terminate();
  expect(bpfDescriptors()).toBe(before);
});

test('loads off the event loop', async () => {
  let isLoaded = false;
  const loading = BpfObject.open(path).load();
  loading.then(() => {
    isLoaded = true;
  });
  for (let turn = 0; turn < 100; turn++) await null;
  expect(isLoaded).toBe(false);
  (await loading).close();
});
