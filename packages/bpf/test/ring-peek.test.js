import { BpfObject, RingBuffer } from '@xdpchain/bpf';
import { buildFrame, compileBpf } from '@xdpchain/testing';
import { expect, test } from 'vitest';

const SOURCE = `
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
struct { __uint(type, BPF_MAP_TYPE_RINGBUF); __uint(max_entries, 65536); } ring SEC(".maps");
__u64 serial;
SEC("xdp") int produce(void *ctx) { serial++; bpf_ringbuf_output(&ring, &serial, 8, 0); return XDP_PASS; }
char LICENSE[] SEC("license") = "Dual MIT/GPL";`;

test('records that were only peeked at wait for the next reader', async (context) => {
  const loaded = await BpfObject.open(compileBpf(SOURCE)).load();
  context.onTestFinished(() => loaded.close());
  loaded.program('produce').testRun(buildFrame(), { repeat: 3 });
  const target = Buffer.alloc(64);
  const first = new RingBuffer(loaded.map('ring'));
  expect([first.pending, first.peek(target), first.pending]).toEqual([48, 48, 48]);
  expect(() => first.consume(64)).toThrow(RangeError);
  first.consume(16);
  first.close();
  const second = new RingBuffer(loaded.map('ring'));
  expect([second.read(target), target.readBigUInt64LE(8), second.pending]).toEqual([32, 2n, 0]);
  second.close();
});
