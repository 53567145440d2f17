/** The firewall against xdp-filter, an LPM trie and nftables. Arguments choose among the parts at the end. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openSandbox } from '@xdpchain/core';
import { BpfObject } from '@xdpchain/core/bpf';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import firewall from '@xdpchain/plugin-firewall';
import { compileBpf, createRig } from '@xdpchain/testing';
import { ipv4, mixedRules, seeded } from '../../plugins/firewall/test/support.js';
import { elapsed, report, reportSkipped } from '../support/bench.js';

const FLOWS = 1 << 19;
const MEBIBYTE = 2 ** 20;
const XDP_FILTER = join(process.env.LIBXDP_OBJECT_PATH ?? '/usr/lib/x86_64-linux-gnu/bpf', 'xdpfilt_alw_ip.o');
const CLI = fileURLToPath(new URL('../../packages/cli/bin/xdpchain.js', import.meta.url));
const SOURCE_AT = { 4: 26, 16: 22 };

const TRIE = `
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
struct key { __u32 length; __u8 address[BYTES]; };
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 20);
	__type(key, struct key);
	__type(value, __u8);
} prefixes SEC(".maps");
SEC("xdp") int trie(struct xdp_md *ctx)
{
	__u8 *source = (__u8 *)(long)ctx->data + SOURCE_AT;
	struct key key = { .length = BYTES * 8 };
	if (source + BYTES > (__u8 *)(long)ctx->data_end)
		return XDP_PASS;
	__builtin_memcpy(key.address, (__u32 *)source, BYTES);
	return bpf_map_lookup_elem(&prefixes, &key) ? XDP_DROP : XDP_PASS;
}
char LICENSE[] SEC("license") = "Dual MIT/GPL";`;

const PRINT_PEAK = `process.on('exit', () => console.error(require('fs').readFileSync('/proc/self/status', 'utf8')))`;

const random = seeded(1);

/** Addresses are arrays of 32-bit words. IPv6 ones lie in 2000::/3. */
const randomAddress = (bytes) => (bytes === 4 ? [random()] : [2 ** 29 + random(2 ** 29), random(), random(), random()]);

function makePrefixes(count, bytes, lengthOf) {
  return Array.from({ length: count }, (_, index) => {
    const length = lengthOf(index);
    const hostSize = (word) => 2 ** Math.min(32, Math.max(0, 32 * (word + 1) - length));
    return { length, words: randomAddress(bytes).map((value, word) => value - (value % hostSize(word))) };
  });
}

function prefixText({ words, length }) {
  const groups = () => words.flatMap((word) => [word >>> 16, word & 0xffff]).map((group) => group.toString(16));
  return `${words.length === 1 ? ipv4(words[0]) : groups().join(':')}/${length}`;
}

function writeAddress(target, offset, words) {
  for (const [index, word] of words.entries()) target.writeUInt32BE(word, offset + 4 * index);
}

function framesFrom(bytes, source) {
  const frames = makeFlows({ flows: FLOWS, ipv6: bytes === 16 });
  for (const frame of frames) writeAddress(frame, SOURCE_AT[bytes], source());
  return frames;
}

async function openFirewall(options) {
  const sandbox = await openSandbox();
  return { sandbox, api: await sandbox.use(firewall, options) };
}

/** Nanoseconds for each packet, the harness included. Sandboxes are timed through their dispatchers. */
async function time(subjects, frames) {
  const programs = Object.entries(subjects).map(([name, subject]) => [
    name,
    subject.openProgram?.() ?? subject.duplicate(),
  ]);
  const timing = await timePrograms(Object.fromEntries(programs), { frames, rounds: 150, repeat: 4000 });
  for (const [, program] of programs) program.close();
  const results = Object.entries(timing.subjects).map(([name, { gross, verdicts, packets }]) => [
    name,
    { ns: gross.value, dropped: (verdicts.XDP_DROP ?? 0) / packets },
  ]);
  return { ...Object.fromEntries(results), harness: timing.harness.value };
}

const against = (ours, theirs, { harness }) =>
  `${ours.ns.toFixed(1)} ns against ${theirs.ns.toFixed(1)} ns, of which ${harness.toFixed(1)} ns is the harness`;

/** Compares rates with random sources, then with listed ones. Both sides must drop the same share. */
async function compareRates(title, ours, peer, prefixes, atLeast) {
  const bytes = prefixes[0].words.length * 4;
  for (const [traffic, source, target] of [
    ['random sources', () => randomAddress(bytes), atLeast],
    ['listed sources', () => prefixes[random(prefixes.length)].words],
  ]) {
    const result = await time({ ...ours, peer }, framesFrom(bytes, source));
    for (const name of Object.keys(ours)) {
      if (result[name].dropped !== result.peer.dropped) throw new Error(`${title}: the verdicts differ`);
      const detail = against(result[name], result.peer, result);
      report(`${title}, ${name}, ${traffic}`, result.peer.ns / result[name].ns, { atLeast: target, detail });
    }
  }
}

function kernelMebibytes(sandbox) {
  const handles = [sandbox.openProgram(), sandbox.openProgram('firewall')];
  handles.push(...sandbox.maps('firewall').map((name) => sandbox.openMap('firewall', name)));
  const sizes = handles.map(({ fd }) =>
    Number(/memlock:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1]),
  );
  for (const handle of handles) handle.close();
  return sizes.reduce((sum, size) => sum + size) / MEBIBYTE;
}

async function againstXdpFilter() {
  const title = '10,000 addresses against xdp-filter';
  if (!existsSync(XDP_FILTER)) return reportSkipped(title, `${XDP_FILTER} is missing; set LIBXDP_OBJECT_PATH`);
  const prefixes = makePrefixes(10_000, 4, () => 32);
  const peer = await BpfObject.open(XDP_FILTER).load();
  const MATCH_SOURCE = 1n;
  const keys = prefixes.map(({ words }) => Buffer.from(ipv4(words[0]).split('.').map(Number)));
  await peer.map('filter_ipv4').setMany(keys.map((key) => [key, MATCH_SOURCE]));
  const [imported, added] = [await openFirewall(), await openFirewall()];
  report('An empty firewall, kernel memory', kernelMebibytes(imported.sandbox), { unit: 'MiB', atMost: 8 });
  await imported.api.import(Buffer.from(prefixes.map(prefixText).join('\n')));
  await added.api.block(prefixes.map(prefixText));
  const ours = { 'as a list': imported.sandbox, 'as single entries': added.sandbox };
  await compareRates(title, ours, peer.program('xdpfilt_alw_ip'), prefixes, 2);
  await Promise.all([imported.sandbox.close(), added.sandbox.close(), peer.close()]);
}

async function againstTrie(title, prefixes, atLeast, memoryTarget) {
  const bytes = prefixes[0].words.length * 4;
  const peer = await BpfObject.open(
    compileBpf(TRIE, { defines: { BYTES: bytes, SOURCE_AT: SOURCE_AT[bytes] } }),
  ).load();
  const keys = Buffer.alloc(prefixes.length * (4 + bytes));
  for (const [index, { words, length }] of prefixes.entries()) {
    writeAddress(keys, keys.writeUInt32LE(length, index * (4 + bytes)), words);
  }
  await peer.map('prefixes').setBatch(keys, Buffer.alloc(prefixes.length));
  const { sandbox, api } = await openFirewall();
  await api.import(Buffer.from(prefixes.map(prefixText).join('\n')));
  report(`${title}, kernel memory`, kernelMebibytes(sandbox), { unit: 'MiB', atMost: memoryTarget });
  await compareRates(title, { 'against an LPM trie': sandbox }, peer.program('trie'), prefixes, atLeast);
  report(`${title}, adding one entry`, await elapsed(() => api.block('192.0.2.2')), { unit: 'ms' });
  await Promise.all([sandbox.close(), peer.close()]);
}

/** Whole commands, start-up included. Memory is the peak resident set. */
async function importing(prefixes, rig) {
  const { host } = rig.link();
  const run = async (command, args) => {
    const start = performance.now();
    const { code, stderr } = await host.namespace.run(command, args);
    if (code !== 0) throw new Error(`${command} failed: ${stderr}`);
    return { seconds: (performance.now() - start) / 1000, stderr };
  };
  const peak = rig.file('peak.cjs', PRINT_PEAK);
  const xdpchain = (...args) => run(process.execPath, ['-r', peak, CLI, ...args]);
  const lines = prefixes.map(prefixText);
  const best = async (count) => {
    const file = rig.file('list.txt', lines.slice(0, count).join('\n'));
    const runs = [];
    for (let round = 0; round < 3; round++) runs.push(await xdpchain('firewall', 'import', host.name, file));
    const mebibytes = Math.max(...runs.map(({ stderr }) => /VmHWM:\s*(\d+)/.exec(stderr)[1] / 1024));
    return { seconds: Math.min(...runs.map(({ seconds }) => seconds)), mebibytes };
  };
  await xdpchain('load', host.name, 'firewall');
  const [tenth, whole] = [await best(lines.length / 10), await best(lines.length)];
  const seconds = (other) => `${whole.seconds.toFixed(2)} s against ${other.seconds.toFixed(2)} s`;
  report('Importing a million, process memory', whole.mebibytes, { unit: 'MiB', atMost: 400 });
  report('Importing a million against 100,000, time', whole.seconds / tenth.seconds, {
    atMost: 10,
    detail: seconds(tenth),
  });

  const title = 'Importing a million against nft -f';
  if ((await host.namespace.run('sh', ['-c', 'command -v nft'])).code !== 0)
    return reportSkipped(title, 'nft is missing');
  const set = `table ip t { set s { type ipv4_addr; flags interval; auto-merge; elements = {\n${lines.join(',\n')}\n}; }; }`;
  const nft = await run('nft', ['-f', rig.file('list.nft', set)]);
  report(title, nft.seconds / whole.seconds, { atLeast: 5, detail: seconds(nft) });
}

async function manyRules() {
  const rules = mixedRules(10_000);
  const sandboxes = {};
  for (const count of [10, 1000, 10_000])
    sandboxes[count] = (await openFirewall({ rules: rules.slice(0, count) })).sandbox;
  const frames = framesFrom(4, () => randomAddress(4));
  // The destination and both ports are random too.
  for (const frame of frames) writeAddress(frame, SOURCE_AT[4] + 4, [random(), random()]);
  const result = await time(sandboxes, frames);
  for (const [count, atMost] of [[1000, 3], [10_000]]) {
    // The harness is left out here, where it would flatter the ratio.
    const ratio = (result[count].ns - result.harness) / (result[10].ns - result.harness);
    const detail = against(result[count], result[10], result);
    report(`${count.toLocaleString('en')} rules against 10, cost`, ratio, { atMost, detail });
  }
  await Promise.all(Object.values(sandboxes).map((sandbox) => sandbox.close()));
}

const million = () => makePrefixes(1e6, 4, (index) => (index % 10 ? 32 : 24));
const ipv6Length = () => [29, 32, 40, 48, 48, 64][random(6)];
const PARTS = {
  addresses: againstXdpFilter,
  rules: manyRules,
  ipv6: () => againstTrie('150,000 IPv6 prefixes', makePrefixes(150_000, 16, ipv6Length), 3),
  million: () => againstTrie('A million prefixes', million(), 10, 128),
  import: (rig = createRig()) => importing(million(), rig).finally(() => rig.close()),
};
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS)) await PARTS[name]();
