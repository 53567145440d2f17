import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import { readCapture } from '@xdpchain/core';
import logger from '@xdpchain/plugin-logger';
import { buildFrame, createRig } from '@xdpchain/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addMember, drain, guardedSandbox, tcpdump, tshark } from './support.js';

const now = { signal: AbortSignal.abort() };

async function setUp(context, options) {
  const sandbox = await guardedSandbox(context);
  const { directory } = createRig(context);
  return { sandbox, directory, file: join(directory, 'out.pcapng'), log: await sandbox.use(logger, options) };
}

async function framesIn(source) {
  const frames = [];
  for await (const { frame } of readCapture(source)) frames.push(frame.toString('hex'));
  return frames;
}

test('tshark and tcpdump read the verdict, member, queue and both frames', async (context) => {
  const { sandbox, log, file } = await setUp(context, { at: 'both', snaplen: 61 });
  await addMember(sandbox, 'wrap');
  sandbox.run(buildFrame({ dport: 53 }));
  sandbox.run(buildFrame({ dport: 443, payload: 100 }));
  expect(await log.capture(file, now)).toEqual({ matched: 2, delivered: 2, lost: 0, suppressed: 0 });
  const fields = ['comment', 'verdict.ebpf_xdp', 'interface_queue', 'packet_id', 'interface_name', 'len', 'cap_len'];
  const rows = tshark(file, 'frame.time_epoch', ...fields.map((field) => `frame.${field}`));
  expect(rows.map((row) => row.slice(1))).toEqual([
    ['XDP_DROP by guard @entry', '1', '0', '1', 'lo', '42', '42'],
    ['XDP_DROP by guard @exit', '1', '0', '1', 'lo', '42', '42'],
    ['XDP_TX by wrap @entry', '3', '0', '2', 'lo', '142', '61'],
    ['XDP_TX by wrap @exit', '3', '0', '2', 'lo', '156', '61'],
  ]);
  expect(rows[0][0] / (Date.now() / 1000)).toBeCloseTo(1, 6);
  expect(tcpdump(file, 'port 443')).toEqual([expect.stringContaining('192.0.2.2.40000 > 192.0.2.1.443: UDP')]);
});

test('a capture of nothing is a valid file', async (context) => {
  const { log, file } = await setUp(context);
  await log.capture(file, now);
  expect(tcpdump(file)).toEqual([]);
});

test('frames of any size come out byte for byte', async (context) => {
  const { sandbox, log } = await setUp(context);
  const sizes = fc.array(fc.oneof(fc.nat(300), fc.nat(60_000)), { maxLength: 30, size: 'max' });
  const property = fc.asyncProperty(sizes, async (lengths) => {
    const frames = lengths.map((length) => buildFrame({ payload: Buffer.alloc(length, `${length}.`) }));
    for (const frame of frames) sandbox.run(frame);
    const stream = new PassThrough();
    const [read] = await Promise.all([framesIn(stream), log.capture(stream, now).then(() => stream.end())]);
    expect(read.join() === frames.map((frame) => frame.toString('hex')).join()).toBe(true);
  });
  await fc.assert(property, { seed: 5, numRuns: 15 });
});

test('rotation splits between packets, and keeps the newest files', async (context) => {
  const { sandbox, log, file, directory } = await setUp(context);
  const run = () => Array.from({ length: 100 }, (_, index) => sandbox.run(buildFrame({ dport: 2000 + index })));
  const portsIn = (names) => names.flatMap((name) => tcpdump(name).map((line) => Number(/\.(\d+): /.exec(line)[1])));
  run();
  await log.capture(file, { ...now, rotateSize: 2000 });
  const files = readdirSync(directory)
    .sort()
    .map((name) => join(directory, name));
  expect(files.length).toBeGreaterThan(5);
  expect(Math.max(...files.map((name) => statSync(name).size))).toBeLessThanOrEqual(2000);
  expect(portsIn(files)).toEqual(Array.from({ length: 100 }, (_, index) => 2000 + index));

  run();
  await log.capture(join(directory, 'few'), { ...now, rotateSize: 2000, rotateCount: 2 });
  const kept = readdirSync(directory).filter((name) => name.startsWith('few'));
  expect(kept.sort()).toEqual([`few.${files.length - 2}`, `few.${files.length - 1}`]);
});

test('a packet larger than the rotation size gets a file to itself', async (context) => {
  const { sandbox, log, file } = await setUp(context);
  for (const payload of [3000, 3000, 10]) sandbox.run(buildFrame({ payload }));
  await log.capture(file, { ...now, rotateSize: 1024 });
  expect([file, `${file}.1`, `${file}.2`].map((name) => tcpdump(name).length)).toEqual([1, 1, 1]);
});

test('a full disk leaves a readable file, and the other events in the ring', async (context) => {
  const { sandbox, log, directory } = await setUp(context);
  const disk = join(directory, 'disk');
  mkdirSync(disk);
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=64k', 'tmpfs', disk]);
  try {
    for (let count = 0; count < 200; count++) sandbox.run(buildFrame({ dport: 53, payload: 1000 }));
    await expect(log.capture(join(disk, 'out'), now)).rejects.toThrow(/no space left/);
    const written = tcpdump(join(disk, 'out')).length;
    expect(written).toBeGreaterThan(50);
    expect((await drain(log)).events.length).toBe(200 - written);
    expect(sandbox.run(buildFrame({ dport: 53 })).verdict).toBe('XDP_DROP');
  } finally {
    execFileSync('umount', [disk]);
  }
});
