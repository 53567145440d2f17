/** The logger's cost for a rejected packet, and its capture against tcpdump's and xdpdump's. */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { openChain, openSandbox } from '@xdpchain/core';
import { Namespace, onCpu, RawSocket } from '@xdpchain/core/bpf';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import logger from '@xdpchain/plugin-logger';
import { buildFrame, compileBpf, createRig } from '@xdpchain/testing';
import { elapsed, interleave, median, report, reportSkipped } from '../support/bench.js';
import { findXdpTool } from '../support/inputs.js';

const BARE = compileBpf(`
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
SEC("xdp") int bare(struct xdp_md *ctx) { return XDP_PASS; }
char LICENSE[] SEC("license") = "Dual MIT/GPL";`);
const XDPCHAIN = fileURLToPath(new URL('../../packages/cli/bin/xdpchain.js', import.meta.url));
const SNAPLEN = 128;
const FLOOD_PACKETS = 2 ** 20;
const BURST = 256;
/** For another host's address, so that the stack discards it early and capturing is most of the work. */
const FRAME = buildFrame({ dstMac: '02:00:00:00:99:99', payload: 158 });

const folder = mkdtempSync(join(tmpdir(), 'logger-bench-'));
const file = join(folder, 'capture');
const rig = createRig();
const ns = (value) => `${value.toFixed(value < 100 ? 1 : 0)} ns`;
const medians = (runs) =>
  Object.fromEntries(Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]));

async function rejectedPacket() {
  const cases = {
    'udp port 53': { filter: 'udp port 53' },
    'a net and three ports': { filter: 'net 203.0.113.0/24 or port 53 or port 443 or port 8080' },
    'a verdict': { verdicts: ['drop'] },
    'udp port 53 at entry': { filter: 'udp port 53', at: 'entry' },
  };
  // All are attached, since a test run of a program that is attached nowhere has a large fixed cost.
  const host = rig.namespace();
  const [programs, open] = [{}, []];
  for (const [name, options] of [['bare'], ...Object.entries(cases)]) {
    const chain = await openChain(rig.link({ host, addresses: false }).host.name, host.chainOptions);
    await chain.load(BARE);
    open.push({ chain, log: options && (await chain.use(logger, options)) });
    programs[name] = chain.openProgram();
  }
  const frames = makeFlows();
  const { subjects } = await timePrograms(programs, { frames });
  // The harness costs more than these programs and would hide a slow filter, so the target uses the kernel's own loop.
  const repeated = Object.entries(programs).map(([name, program]) => [
    name,
    async () => ((await elapsed(() => program.testRun(frames[0], { repeat: 1e5 }))) * 1e6) / 1e5,
  ]);
  const plain = await interleave(Object.fromEntries(repeated), { rounds: 300 });
  if (open.some(({ log }) => log?.counts().matched > 0)) throw new Error('A packet that should be rejected matched.');
  for (const name of Object.keys(cases)) {
    const [gross, bareGross] = [subjects[name].gross.value, subjects.bare.gross.value];
    report(`Rejected by ${name}, time against a bare program`, plain[name] / plain.bare, {
      atMost: 2,
      detail: `${ns(plain[name])} against ${ns(plain.bare)}; over varied flows with the harness, ${ns(gross)} against ${ns(bareGross)}`,
    });
  }
  for (const program of Object.values(programs)) program.close();
  for (const { chain } of open) await chain.close();
}

async function drainRate() {
  const sandbox = await openSandbox();
  const log = await sandbox.use(logger, { snaplen: SNAPLEN, ringSize: '256M' });
  const program = sandbox.openProgram();
  const rate = async (events, read) => {
    rmSync(file, { force: true });
    program.testRun(FRAME, { repeat: events });
    let delivered;
    const cpuBefore = cpuNs(process.pid);
    const milliseconds = await elapsed(async () => {
      delivered = await read({ signal: AbortSignal.abort() });
    });
    if (delivered !== events) throw new Error(`${delivered} of ${events} events were delivered.`);
    return { rate: events / milliseconds / 1000, cpu: (cpuNs(process.pid) - cpuBefore) / events };
  };
  const iterate = async (options) => {
    let count = 0;
    for await (const _ of log.events(options)) count++;
    return count;
  };
  const toFile = async (options) => (await log.capture(file, options)).delivered;
  const rates = await interleave(
    { file: () => rate(1_500_000, toFile), objects: () => rate(300_000, iterate) },
    { rounds: 3, pick: medians },
  );
  const unit = 'million events/s';
  report('Draining a full ring to a file', rates.file.rate, {
    unit,
    atLeast: 2,
    detail: `${ns(rates.file.cpu)} of CPU each`,
  });
  report('Draining it through the iterator', rates.objects.rate, {
    unit,
    detail: `${ns(rates.objects.cpu)} of CPU each`,
  });
  program.close();
  await sandbox.close();
}

function socketAt({ namespace, ifindex }) {
  const opened = Namespace.open(namespace.name);
  const socket = opened.run(() => RawSocket.packet(ifindex));
  opened.close();
  return socket;
}

const cpuNs = (pid) =>
  readdirSync(`/proc/${pid}/task`)
    .map((task) => Number.parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'), 10))
    .reduce((sum, part) => sum + part);

/** The sender has the first CPU, where the kernel's share of capturing runs too, and the reader has the last. */
async function flood({ host, peer }, ready, command) {
  rmSync(file, { force: true });
  const reader = host.namespace.start('taskset', ['-c', `${availableParallelism() - 1}`, ...command]);
  await reader.waitFor(ready);
  await sleep(300);
  const socket = socketAt(peer);
  const burst = Buffer.concat(Array(BURST).fill(FRAME));
  const { pid } = reader.child;
  const [readerBefore, senderBefore] = [cpuNs(pid), cpuNs(process.pid)];
  const milliseconds = await elapsed(() =>
    onCpu(0, () => {
      for (let sent = 0; sent < FLOOD_PACKETS; ) sent += socket.sendMany(burst, FRAME.length);
    }),
  );
  const senderNs = cpuNs(process.pid) - senderBefore;
  socket.close();
  // tcpdump hands over a partly filled block only after a second.
  await sleep(1100);
  const readerNs = cpuNs(pid) - readerBefore;
  const mebibytes = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
  await reader.stop('SIGINT');
  const written = Number(spawnSync('capinfos', ['-Trc', file], { encoding: 'utf8' }).stdout.split('\t')[1]);
  if (!(written > 0)) throw new Error(`${command[0]} wrote no packets:\n${reader.stderr}`);
  const total = (readerNs + senderNs) / written;
  return { rate: written / milliseconds / 1000, reader: readerNs / written, total, mebibytes, written };
}

async function captureFlood() {
  const [chained, empty] = [rig.link({ name: 'eth0', addresses: false }), rig.link({ name: 'eth0', addresses: false })];
  const chain = await openChain('eth0', chained.host.namespace.chainOptions);
  await chain.load(BARE);
  const common = ['-s', `${SNAPLEN}`, '-w', file];
  const tcpdump = ['tcpdump', '-Z', 'root', '-p', '-i', 'eth0', ...common];
  const xdpdump = findXdpTool('xdpdump') ?? ['/usr/sbin/xdpdump'].find(existsSync);
  const subjects = {
    logger: () => flood(chained, 'ready', [process.execPath, XDPCHAIN, 'logger', 'capture', 'eth0', ...common]),
    tcpdump: () => flood(chained, 'listening', tcpdump),
    'tcpdump on a link without XDP': () => flood(empty, 'listening', tcpdump),
  };
  // With a program of its own, since a kernel may refuse the tracing that it needs to watch another.
  if (xdpdump) {
    // One that is not installed has its object beside it.
    const objects = existsSync(join(dirname(xdpdump), 'xdpdump_xdp.o'))
      ? [`LIBXDP_OBJECT_PATH=${dirname(xdpdump)}`]
      : [];
    const command = ['env', ...objects, xdpdump, '-i', 'eth0', '--load-xdp-program', ...common];
    subjects.xdpdump = () => flood(empty, 'listening', command);
  } else reportSkipped('Capture against xdpdump', 'xdpdump is not installed');
  const { logger: own, ...peers } = await interleave(subjects, { rounds: 3, pick: medians });
  for (const [name, peer] of Object.entries(peers)) {
    const sameWork = !name.includes('without');
    const [atLeast, atMost] = sameWork ? [1, 1] : [];
    const rates = `${own.rate.toFixed(2)} against ${peer.rate.toFixed(2)} Mpps`;
    const detail = `${rates}; ${own.written} and ${peer.written} of ${FLOOD_PACKETS} written`;
    report(`Capture against ${name}, packets written a second`, own.rate / peer.rate, { atLeast, detail });
    for (const [key, what] of [
      ['total', 'CPU per packet of sender, kernel and reader'],
      ['reader', "the reader's CPU per packet"],
    ].slice(0, sameWork ? 2 : 1)) {
      report(`Capture against ${name}, ${what}`, own[key] / peer[key], {
        atMost,
        detail: `${ns(own[key])} against ${ns(peer[key])}`,
      });
    }
  }
  report('Capture, peak resident memory', own.mebibytes, { unit: 'MiB', atMost: 150 });
  await chain.close();
}

async function lonePacket() {
  const { host, peer } = rig.link({ name: 'eth0', addresses: false });
  const tail = host.namespace.startXdpchain(['logger', 'tail', 'eth0']);
  await tail.waitFor('ready');
  const socket = socketAt(peer);
  const delays = [];
  for (let dport = 2000; dport < 2020; dport++) {
    await sleep(30);
    delays.push(await elapsed(() => socket.send(buildFrame({ dport })) && tail.waitFor(`:${dport} `)));
  }
  socket.close();
  await tail.stop();
  report('A lone packet shows after, at worst', Math.max(...delays), { unit: 'ms', atMost: 100 });
}

try {
  for (const measure of [rejectedPacket, drainRate, captureFlood, lonePacket]) {
    if (process.argv.length === 2 || process.argv.includes(measure.name)) await measure();
  }
} finally {
  rig.close();
  rmSync(folder, { recursive: true });
}
