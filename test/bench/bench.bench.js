/**
 * Each mode of `xdpchain bench` against the same mode of xdp-bench 1.6, whose build XDP_TOOLS_DIR names.
 * The programs that the two tools attach are timed interleaved in the harness. The modes whose cost lies outside the
 * program (redirects, extra programs, tracepoints) are also timed with real frames.
 */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Namespace, onCpu, Program, RawSocket } from '@xdpchain/core/bpf';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import { createRig } from '@xdpchain/testing';
import { interleave, median, report, reportSkipped } from '../support/bench.js';

const PEER = join(process.env.XDP_TOOLS_DIR ?? '', 'xdp-bench', 'xdp-bench');
const TARGET = 1.05;
const CPU_MODES = ['no-touch', 'touch', 'round-robin', 'l4-proto', 'l4-filter', 'l4-hash', 'l4-sport', 'l4-dport'];
const GROUPS = {
  'drop, pass and tx': [
    'drop eth0',
    'drop eth0 -r',
    'drop eth0 -p read-data',
    'drop eth0 -p parse-ip',
    'drop eth0 -p read-data -l load-bytes',
    'drop eth0 -p parse-ip -l load-bytes',
    'pass eth0',
    'tx eth0',
    'tx eth0 -l load-bytes',
  ],
  'Redirects to devices': [
    'redirect eth0 eth1',
    'redirect eth0 eth1 -l load-bytes',
    'redirect-map eth0 eth1',
    'redirect-multi eth0 eth1',
  ],
  'redirect-cpu': CPU_MODES.map((mode) => `redirect-cpu eth0 -c 0 -c 1 -p ${mode}`),
};
const LIVE = [
  'tx eth0',
  'redirect eth0 eth1 -s',
  'redirect-map eth0 eth1',
  'redirect-multi eth0 eth1 -X',
  'redirect-cpu eth0 -c 0',
];
const frames = makeFlows({ port: 4000 });
const ipv6Frames = makeFlows({ port: 4000, ipv6: true });
const batch = Buffer.concat(frames.slice(0, 128));

const rig = createRig();
const [ours, theirs] = [0, 1].map(() => {
  const host = rig.namespace();
  const links = ['eth0', 'eth1'].map((name) => rig.link({ host, name, addresses: false }));
  const [inside, outside] = [host, links[0].peer.namespace].map(({ name }) => Namespace.open(name));
  return { host, links, inside, socket: outside.run(() => RawSocket.packet(links[0].peer.ifindex)) };
});

async function startOurs(words, { host } = ours) {
  const running = host.startXdpchain(words.split(' '));
  await running.waitFor('ready');
  return running;
}

async function startTheirs(words, { host, inside } = theirs) {
  const running = host.start(PEER, words.split(' '));
  // It prints no line that says that it is ready.
  const hasEnded = () => running.child.exitCode !== null;
  while (!inside.interface('eth0').xdp.native && !hasEnded()) await sleep(5);
  await sleep(150);
  if (hasEnded()) throw new Error(`xdp-bench ${words} failed:\n${running.stderr}`);
  return running;
}

const stop = (...commands) => Promise.all(commands.map((running) => running.stop('SIGINT')));

/** Modes that parse IP are judged by the worse of IPv4 and IPv6. */
async function comparePrograms(words) {
  const commands = await Promise.all([startOurs(`bench ${words}`), startTheirs(words)]);
  const [our, their] = [ours, theirs].map(({ inside }) => Program.fromId(inside.interface('eth0').xdp.native));
  const results = [];
  for (const traffic of /parse-ip|l4-/.test(words) ? [frames, ipv6Frames] : [frames]) {
    const subjects = Object.values((await timePrograms({ our, their }, { frames: traffic })).subjects);
    const [ourVerdicts, theirVerdicts] = subjects.map(({ verdicts }) => Object.keys(verdicts).join());
    if (ourVerdicts !== theirVerdicts) throw new Error(`${words}: ${ourVerdicts} against ${theirVerdicts}`);
    results.push(subjects.map(({ nanoseconds }) => nanoseconds.value));
  }
  for (const program of [our, their]) program.close();
  await stop(...commands);
  return results.sort(([a, b], [c, d]) => c / d - a / b)[0];
}

/** A veth receives on the CPU that sends, so the time of the call covers a frame's whole way. */
function nanosecondsPerFrame(batches) {
  const samples = Array.from({ length: batches }, () => {
    const start = performance.now();
    const sent = ours.socket.sendMany(batch, 64);
    return (1e6 * (performance.now() - start)) / sent;
  });
  return median(samples);
}

/** One tool at a time, on the same link: a tracepoint of one would slow the other's frames too. */
async function compareLive(words) {
  const turn = (start) => async () => {
    const running = await start();
    const cost = onCpu(0, () => Math.min(...Array.from({ length: 8 }, () => nanosecondsPerFrame(100))));
    await stop(running);
    return cost;
  };
  const turns = { our: turn(() => startOurs(`bench ${words}`)), their: turn(() => startTheirs(words, ours)) };
  return Object.values(await interleave(turns, { rounds: 9, pick: (values) => Math.min(...values) }));
}

async function reportWorst(name, modes, compare) {
  const results = [];
  for (const words of modes) {
    const [our, their] = await compare(words);
    const detail = `${words}: ${our.toFixed(1)} ns against ${their.toFixed(1)} ns`;
    console.log(`        ${(our / their).toFixed(2)}x ${detail}`);
    results.push({ ratio: our / their, detail });
  }
  const [{ ratio, detail }] = results.sort((a, b) => b.ratio - a.ratio);
  report(`${name} against xdp-bench, worst of ${modes.length} modes`, ratio, { atMost: TARGET, detail });
}

async function reportReportingCost() {
  const commands = [await startOurs('bench redirect-map eth0 eth1 -e -s'), await startOurs('monitor -e -s')];
  const used = ({ child: { pid } }) =>
    readdirSync(`/proc/${pid}/task`)
      .map((task) => Number.parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'), 10))
      .reduce((a, b) => a + b);
  const [before, start] = [commands.map(used), performance.now()];
  while (performance.now() - start < 6100) {
    nanosecondsPerFrame(10);
    await sleep(20);
  }
  const shares = commands.map((command, index) => (used(command) - before[index]) / (performance.now() - start) / 1e4);
  await stop(...commands);
  const detail = `redirect-map ${shares[0].toFixed(2)}%, monitor ${shares[1].toFixed(2)}%, both extended`;
  report('Reporting, share of a core', Math.max(...shares), { unit: '%', atMost: 2, detail });
}

async function tcpGigabits(from, to, address) {
  const listener = await to.listen(address);
  const chunk = Buffer.alloc(1 << 20);
  let bytes = 0;
  const count = ({ length }) => {
    bytes += length;
  };
  listener.on('connection', (socket) => socket.on('error', () => {}).on('data', count));
  const socket = await from.connect(address, listener.address().port);
  const write = (error) => error || socket.write(chunk, (failure) => setImmediate(write, failure));
  socket.on('error', () => {});
  write();
  const start = performance.now();
  await sleep(700);
  const rate = (8 * bytes) / (performance.now() - start) / 1e6;
  socket.resetAndDestroy();
  listener.close();
  return rate;
}

/** A forwarder beside both baselines: any XDP program on a veth turns its peer's segmentation offload off. */
async function reportTcp() {
  const unit = 'Gbit/s';
  const { host, peer } = rig.link({ name: 'eth0' });
  await peer.namespace.run('ethtool', ['-K', 'eth0', 'tx', 'on']);
  const direct = () => tcpGigabits(peer.namespace, host.namespace, host.ipv4);
  report('TCP over veth, no XDP', await direct(), { unit, detail: 'gro on, tx-checksum on' });
  const pass = await startOurs('bench pass eth0', { host: host.namespace });
  report('TCP over veth, bench pass', await direct(), { unit, detail: 'native mode, gro on, tx-checksum on' });
  const [client, server] = ours.links.map(({ peer: { namespace, name } }, index) => {
    namespace.ip(`address add 10.77.99.${index + 1}/24 dev ${name}`);
    return namespace;
  });
  const forwarder = await startOurs('bench redirect-multi eth0 eth1');
  const forwarded = await tcpGigabits(client, server, '10.77.99.2');
  report('TCP over veth, bench redirect-multi', forwarded, { unit, detail: 'native mode, gro on, tx-checksum off' });
  await stop(pass, forwarder);
}

if (process.env.XDP_TOOLS_DIR && existsSync(PEER)) {
  for (const [name, modes] of Object.entries(GROUPS)) await reportWorst(name, modes, comparePrograms);
  await reportWorst('Real frames on veth', LIVE, compareLive);
} else {
  reportSkipped('The modes against xdp-bench', 'set XDP_TOOLS_DIR to a build of xdp-tools 1.6');
}
await reportReportingCost();
await reportTcp();
rig.close();
