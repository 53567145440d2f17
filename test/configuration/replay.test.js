import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readCapture } from '@xdpchain/core';
import { buildFrame, compileBpf } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { configuredLink, firewall, object, PORTS } from '../support/configured.js';
import { dataFile } from '../support/inputs.js';

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
const record = (frame, length = frame.length) => Buffer.concat([words(1, 2, frame.length, length), frame]);
const pcap = (...records) => Buffer.concat([words(0xa1b2c3d4, 0x40002, 0, 0, 262_144, 1), ...records]);
const lines = (text) => text.split('\n').filter(Boolean).map(JSON.parse);

const [allowed, blocked] = Object.values(PORTS).map((dport) =>
  buildFrame({ src: '192.0.2.1', dst: '192.0.2.2', proto: 'udp', sport: 9, dport, payload: 'some payload' }),
);

const shortener = () =>
  compileBpf(`
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
SEC("xdp") int shorten(struct xdp_md *ctx) { return bpf_xdp_adjust_tail(ctx, -4) ? XDP_ABORTED : XDP_TX; }`);

function replayRig(context, programs) {
  const link = configuredLink(context);
  link.configure(programs);
  const replay = (capture, flags = [], options = {}) =>
    link.namespace.xdpchain(['replay', capture, '--config', link.path, ...flags], options);
  return { ...link, replay };
}

test('tells what each member decided, writes the resulting frames and touches nothing live', async (context) => {
  const link = replayRig(context, []);
  const pinPath = join(link.rig.bpffs, 'own');
  link.configure([firewall(), object('tally', { pinPath }), { object: shortener(), priority: 60 }]);
  await link.apply();
  const live = async () => [link.attachedId(), link.pins(), await link.json('map', 'dump', 'eth0', 'tally', 'seen')];
  link.namespace.ip('link set eth0 down');
  const before = await live();

  const output = join(link.rig.directory, 'out.pcapng');
  const capture = link.rig.file('in', pcap(record(allowed), record(blocked)));
  const { stdout } = await link.replay(capture, ['--json', '-w', output]);
  const step = (name, verdict = 'XDP_PASS') => ({ name, verdict });
  expect(lines(stdout)).toEqual([
    {
      packet: 1,
      verdict: 'XDP_TX',
      by: 'shorten',
      steps: [step('firewall'), step('tally'), step('shorten', 'XDP_TX')],
    },
    { packet: 2, verdict: 'XDP_DROP', by: 'firewall', steps: [step('firewall', 'XDP_DROP')] },
  ]);
  const written = [];
  for await (const { frame } of readCapture(output)) written.push(frame);
  expect(written).toEqual([allowed.subarray(0, -4), blocked]);
  const fields = ['-Tfields', '-e', 'frame.comment', '-e', 'frame.verdict.ebpf_xdp'];
  const shown = execFileSync('tshark', ['-r', output, ...fields], { stdio: 'pipe', encoding: 'utf8' });
  expect(shown).toBe('XDP_TX by shorten\t3\nXDP_DROP by firewall\t1\n');
  expect(await live()).toEqual(before);

  const text = (await link.replay(capture, ['--verdict', 'drop'])).stdout;
  expect(text).toMatch(/^2 XDP_DROP by firewall {2}firewall: XDP_DROP\n\n2 packets: 1 XDP_DROP, 1 XDP_TX\n/);
});

test('counts what it cannot run, and gives what is whole of a cut-off pipe', async (context) => {
  const link = replayRig(context, [firewall()]);
  const cut = record(blocked.subarray(0, 42), blocked.length);
  const records = [record(Buffer.alloc(5)), cut, record(Buffer.alloc(200_000)), record(allowed), record(allowed)];
  const input = pcap(...records).subarray(0, -1);
  const { code, stdout, stderr } = await link.replay('-', ['--json'], { input });
  const outcomes = lines(stdout).map(({ skipped, verdict }) => skipped ?? verdict);
  expect([code, outcomes]).toEqual([0, ['too-short', 'cut-short', 'too-long', 'XDP_PASS']]);
  expect(stderr).toContain('cut off');

  const [summary] = lines((await link.replay('-', ['--json', '--summary', '--pad'], { input })).stdout);
  expect(summary).toEqual({
    type: 'summary',
    packets: 4,
    verdicts: { XDP_DROP: 1, XDP_PASS: 1 },
    members: [{ name: 'firewall', decided: 1, verdicts: { XDP_DROP: 1, XDP_PASS: 1 } }],
    skipped: { 'too-short': 1, 'too-long': 1 },
    incomplete: { code: 'CAPTURE_TRUNCATED', message: expect.any(String) },
  });
});

test('drops the packets of real captures that tshark finds', async (context) => {
  const folder = dataFile(context, 'captures');
  const link = replayRig(context, [firewall({ rules: [{ action: 'drop', proto: 'tcp' }], malformed: 'pass' })]);
  const merged = join(link.rig.directory, 'all.pcapng');
  const files = readdirSync(folder).filter((name) => !name.startsWith('bigtcp'));
  execFileSync('mergecap', ['-a', '-w', merged, ...files.map((name) => join(folder, name))]);
  const query = ['-r', merged, '-Y', 'tcp && !icmp && !icmpv6', '-Tfields', '-e', 'frame.number'];
  const expected = lines(execFileSync('tshark', query, { stdio: 'pipe', encoding: 'utf8' }));
  const packets = lines((await link.replay(merged, ['--json'])).stdout);
  expect(packets.filter(({ skipped }) => skipped)).toEqual([]);
  expect(packets.filter(({ verdict }) => verdict === 'XDP_DROP').map(({ packet }) => packet)).toEqual(expected);
});

test('refuses wrong input without touching the output file', async (context) => {
  const link = replayRig(context, [object('one')]);
  const capture = link.rig.file('in.pcap', pcap(record(allowed)));
  const failure = (code, text) => ({ code, stderr: expect.stringContaining(text) });
  expect(await link.replay(link.path, ['-w', capture])).toMatchObject(failure(1, 'neither pcap nor pcapng'));
  for (const input of [capture, link.path])
    expect(await link.replay(capture, ['-w', input])).toMatchObject(failure(2, 'one of the inputs'));
  expect(readFileSync(capture)).toEqual(pcap(record(allowed)));

  link.write({ wan: { programs: [] }, lan: { programs: [object('drop', { constants: { verdict: 1 } })] } });
  expect(await link.replay(capture)).toMatchObject(failure(2, '--interface with one of: wan, lan'));
  expect((await link.replay(capture, ['--interface', 'lan'])).stdout).toContain('1 XDP_DROP by drop');
  expect((await link.replay(capture, ['--interface', 'wan'])).stdout).toContain('1 XDP_PASS\n');
});

test('holds no more of a long capture in memory than of a short one', async (context) => {
  const link = configuredLink(context);
  link.configure([firewall()]);
  const peak = link.rig.file(
    'peak.cjs',
    "process.on('exit', () => console.error(require('fs').readFileSync('/proc/self/status', 'utf8')));",
  );
  const one = record(buildFrame({ payload: 3000 }));
  const peakMebibytes = async (packets) => {
    const input = Buffer.concat([pcap()].concat(Array(packets).fill(one)));
    const args = ['replay', '-', '--config', link.path, '--summary'];
    const { stdout, stderr } = await link.namespace.xdpchain(args, { input, env: { NODE_OPTIONS: `-r ${peak}` } });
    expect(stdout).toContain(`${packets} packets`);
    return Number(/VmHWM:\s*(\d+)/.exec(stderr)[1]) / 1024;
  };
  // The long one is 260 MiB longer.
  expect((await peakMebibytes(100_000)) - (await peakMebibytes(10_000))).toBeLessThan(100);
});
