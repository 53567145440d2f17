import { BpfObject } from '@xdpchain/core/bpf';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import { compileBpf } from '@xdpchain/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';

const QUICK = { rounds: 2, repeat: 200 };
let loaded;
const programs = (...names) => Object.fromEntries(names.map((name) => [name, loaded.program(name)]));

beforeAll(async () => {
  loaded = await BpfObject.open(compileBpf(new URL('subjects.bpf.c', import.meta.url))).load();
});
afterAll(() => loaded.close());

/** Frames that `check` passes: each starts with its length, and byte n holds n + length. */
const patterned = (length) => {
  const frame = Buffer.from(Array.from({ length }, (_, offset) => offset + length));
  frame.writeUInt16LE(length);
  return frame;
};

test('a program that rewrites and resizes packets gets each frame whole, every time', async () => {
  const frames = [14, 15, 21, 22, 60, 64, 117, 118, 119, 126, 630, 631, 1514, 3000].map(patterned);
  const { subjects } = await timePrograms(programs('push', 'pull', 'trim', 'check_frags'), { ...QUICK, frames });
  for (const { packets, verdicts } of Object.values(subjects)) {
    expect(packets).toBeGreaterThan(400);
    expect(verdicts).toEqual({ XDP_TX: packets });
  }
});

test('every flow is visited equally, and the count of packets is exact', async () => {
  const frames = makeFlows({ flows: 7 });
  const { subjects } = await timePrograms(programs('count_sources'), { ...QUICK, frames });
  const counts = [...loaded.map('sources').entries()].map(([, count]) => count);
  expect(counts).toHaveLength(7);
  expect(Math.max(...counts) - Math.min(...counts)).toBeLessThanOrEqual(1);
  expect(counts.reduce((a, b) => a + b)).toBe(subjects.count_sources.packets);
});

test('multi-buffer frames go to frags-aware programs only', async () => {
  const options = { rounds: 1, repeat: 10, frames: [patterned(9000)] };
  const { subjects } = await timePrograms(programs('check_frags'), options);
  expect(Object.keys(subjects.check_frags.verdicts)).toEqual(['XDP_TX']);
  await expect(timePrograms(programs('push'), options)).rejects.toThrow(/push: frames over 3520 bytes need a frags/);
  await expect(timePrograms(programs('shed_frags'), options)).rejects.toThrow(/frees a part of the packet/);
});

test('more programs than one harness holds each get their own result', async () => {
  const many = Array.from({ length: 70 }, (_, n) => [`p${n}`, loaded.program(n % 3 ? 'drop' : 'no_verdict')]);
  const { subjects, harness } = await timePrograms(Object.fromEntries(many), { rounds: 1, repeat: 1 });
  expect(Object.values(subjects).map(({ verdicts }) => Object.keys(verdicts))).toEqual(
    many.map((_, n) => [n % 3 ? 'XDP_DROP' : 'XDP_UNKNOWN']),
  );
  expect(harness.value).toBeGreaterThan(0);
});

test.for([
  [{ frames: [] }, /1 to 1048576 frames/],
  [{ frames: [Buffer.alloc(13)] }, /14 to 16384 bytes/],
  [{ frames: [Buffer.alloc(9000), Buffer.alloc(64)] }, /all have one length/],
  [{ rounds: 0 }, /rounds/],
])('bad input %# is refused', async ([options, message]) => {
  await expect(timePrograms(programs('drop'), options)).rejects.toThrow(message);
});
