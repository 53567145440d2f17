import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { openChain } from '@xdpchain/core';
import { buildFrame, compileBpf, createRig } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { hostWith, program, start, xdpchain } from './support.js';

const fast = compileBpf(program('bpf_get_prandom_u32(); return XDP_PASS;'));
const slowed = compileBpf(program('for (int i = 0; i < 100; i++) bpf_get_prandom_u32(); return XDP_PASS;'));
const dropLong = compileBpf(program('return ctx->data_end - ctx->data > 100 ? XDP_DROP : XDP_PASS;'));
const QUICK = ['--rounds', '20'];

/** Bencher's schema, and the bounds in order. */
function expectResults(results, names) {
  expect(Object.keys(results)).toEqual(names);
  for (const measures of Object.values(results)) {
    const number = expect.any(Number);
    expect(measures).toEqual({ latency: { value: number, lower_value: number, upper_value: number } });
    const { value, lower_value: lower, upper_value: upper } = measures.latency;
    expect([lower, value, upper]).toEqual([lower, value, upper].sort((a, b) => a - b));
  }
}

function pcap(frames) {
  const record = (frame) => [new Uint8Array(Uint32Array.of(0, 0, frame.length, frame.length).buffer), frame];
  const header = new Uint8Array(Uint32Array.of(0xa1b2c3d4, 0x40002, 0, 0, 0xffff, 1).buffer);
  return Buffer.concat([header, ...frames.flatMap(record)]);
}

describe('run', () => {
  test('a configuration is timed whole and member by member, and written for Bencher', (context) => {
    const rig = createRig(context);
    const programs = [
      { object: slowed },
      { object: fast },
      { plugin: 'bench', priority: 60, options: { mode: 'drop' } },
    ];
    const file = rig.file('edge.yaml', JSON.stringify({ version: 1, interfaces: { wan7: { programs } } }));
    const output = join(rig.directory, 'results.json');
    const { stdout, stderr } = xdpchain('bench', 'run', file, '-f', '50', '--json', '-o', output, ...QUICK);
    expect(stderr).toMatch(/Method: .* 50 made-up flows.*harness's own [\d.]+ ns/s);
    const results = JSON.parse(stdout);
    expectResults(results, ['edge.yaml', 'edge.yaml/subject', 'edge.yaml/subject#2', 'edge.yaml/bench']);
    expect(JSON.parse(readFileSync(output))).toEqual(results);
  });

  test('a plugin takes options, and its verdicts are shown', () => {
    const { stdout, stderr } = xdpchain('bench', 'run', 'bench', '--set', 'mode=tx', '--name', 'hairpin', ...QUICK);
    expect(stdout, stderr).toMatch(/^hairpin +[\d.]+ +[\d.]+ to [\d.]+ +[\d,]+ +XDP_TX 100%/m);
    expect(stdout).toContain('1,024 made-up flows of 64-byte frames');
  });

  test("a capture's frames are all used, up to where it was cut off", (context) => {
    const rig = createRig(context);
    const frames = [10, 200, 10, 10, 9000, 10].map((payload) => buildFrame({ payload }));
    const capture = rig.file('cut.pcap', pcap(frames).subarray(0, -5));
    const { stdout, stderr } = xdpchain('bench', 'run', dropLong, '--capture', capture, ...QUICK);
    expect(stdout, stderr).toMatch(/XDP_PASS 75%, XDP_DROP 25%.*4 frames of/s);
    expect(stderr).toContain('Left out 1 packets');
    const empty = xdpchain('bench', 'run', dropLong, '--capture', rig.file('empty.pcap', pcap([])));
    expect([empty.code, empty.stderr]).toEqual([1, expect.stringContaining('holds no Ethernet')]);
  });
});

describe('compare', () => {
  test('a slowed program is caught and an unchanged one passes, in one run', () => {
    const caught = xdpchain('bench', 'compare', fast, slowed, ...QUICK);
    expect([caught.code, caught.stdout]).toEqual([1, expect.stringContaining('regressed')]);
    const same = xdpchain('bench', 'compare', slowed, slowed, '--json');
    expect([same.code, JSON.parse(same.stdout).comparisons[0].outcome]).toEqual([0, 'unchanged']);
  });

  test('saved results are judged by the threshold, however they were saved', (context) => {
    const rig = createRig(context);
    const results = (value) => JSON.stringify({ 'a\u001b[2J': { latency: { value } } }, null, 2);
    const before = rig.file('before', Buffer.from(`\ufeff${results(100).replaceAll('\n', '\r\n')}`, 'utf16le'));
    const after = rig.file('after.json', results(115));
    const caught = xdpchain('bench', 'compare', before, after);
    expect([caught.code, caught.stdout]).toEqual([
      1,
      expect.stringMatching(/100\.0 ns +115\.0 ns +\+15\.0% +regressed/),
    ]);
    expect(caught.stdout).not.toContain('\u001b');
    expect(xdpchain('bench', 'compare', before, after, '--threshold', '20%').code).toBe(0);
    const bad = xdpchain('bench', 'compare', before, rig.file('bad.json', '{"a": {"latency": {"value": "1"}}}'));
    expect([bad.code, bad.stderr]).toEqual([
      1,
      expect.stringMatching(/bad\.json is not in Bencher.*a\.latency\.value/),
    ]);
    expect(xdpchain('bench', 'compare', before, fast).code).toBe(2);
  });
});

test('profile counts the packets of a live interface, and says when there is nothing to count', async (context) => {
  const { rig, host, far } = hostWith(context, 1);
  expect((await host.xdpchain(['bench', 'profile', 'eth0'])).stderr).toContain('eth0 runs no XDP program');
  const chain = await openChain('eth0', { ...host.chainOptions, temporary: true });
  context.onTestFinished(() => chain.close());
  await chain.load(slowed);
  const idle = await host.xdpchain('bench profile eth0 -d 0.05'.split(' '));
  expect([idle.code, idle.stderr]).toEqual([1, expect.stringContaining('No packet reached eth0')]);

  const output = join(rig.directory, 'live.json');
  const running = await start(host, `bench profile eth0 -d 60 -o ${output}`);
  far[0].send(buildFrame(), 200);
  expect((await running.stop('SIGINT')).stdout).toMatch(/Packets +: 200\n.*run_time_ns.*native mode/s);
  expectResults(JSON.parse(readFileSync(output)), ['eth0']);

  const dispatcher = chain.openProgram();
  context.onTestFinished(() => dispatcher.close());
  far[0].send(buildFrame(), 50);
  expect(dispatcher.info().runCount).toBe(200n);
});
