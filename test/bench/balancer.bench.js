/**
 * The balancer's packet rate: against Katran, whose compiled BPF object KATRAN_OBJECT names; in each mode; and in nat
 * mode against nftables DNAT on a veth.
 */
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { openChain, openSandbox } from '@xdpchain/core';
import { BpfMap, BpfObject, MapType, Namespace, onCpu, possibleCpus, RawSocket } from '@xdpchain/core/bpf';
import balancer from '@xdpchain/plugin-balancer';
import { timePrograms } from '@xdpchain/plugin-bench';
import { addressBytes, buildFrame, compileBpf, createRig } from '@xdpchain/testing';
import { interleave, report, reportSkipped } from '../support/bench.js';

const VIP = { 4: '198.19.0.1', 6: '2001:2:0:1::1' };
const PORT = 443;
const NEXT_HOP = '02:00:00:00:00:fe';
const FLOW_CAPACITY = 262_144;
const XDP_TX = 3;
const ROUNDS = 200;

const backendsOf = (family) =>
  Array.from({ length: 16 }, (_, index) => (family === 4 ? `203.0.113.${index + 1}` : `2001:db8::${index + 1}`));
const nanoseconds = ({ value }) => `${value.toFixed(1)} ns`;

function check(condition, message) {
  if (!condition) throw new Error(`The benchmark is invalid: ${message}`);
}

/** A packet from the middle of each flow. Clients are scattered, in an order that no prefetcher follows. */
function makeFrames(flows, { proto, family }, link = {}) {
  return Array.from({ length: flows }, (_, flow) => {
    const client = Math.imul(flow + 1, 0x9e3779b1) & 0xffff;
    const src = family === 4 ? `198.18.${client >> 8}.${client & 0xff}` : `2001:2::${client.toString(16)}`;
    const transport = proto === 'tcp' ? { tcp: { flags: ['ack'] }, payload: 10 } : { payload: 22 };
    const sport = 1024 + ((flow * 7919) % 60_000);
    return buildFrame({ src, dst: VIP[family], proto, sport, dport: PORT, ...transport, ...link });
  });
}

async function loadOurs(host, mode, { proto, family }) {
  const sandbox = await openSandbox({ netns: host.namespace.name, interface: host.name });
  const backends = backendsOf(family).map((address, index) =>
    mode === 'local' ? { port: 8000 + index } : { address },
  );
  const service = {
    vip: VIP[family],
    port: PORT,
    proto,
    mode,
    backends,
    ...(mode !== 'local' && { nextHop: NEXT_HOP }),
  };
  const api = await sandbox.use(balancer, { services: [service], flows: FLOW_CAPACITY, natFlows: FLOW_CAPACITY });
  const program = sandbox.openProgram();
  return { program, api, close: () => [program.close(), sandbox.close()][1] };
}

/** The same service in Katran's maps, with a flow table as large as ours and its default flags. */
async function loadKatran(path, { proto, family }) {
  const RING_SIZE = 65_537;
  const object = BpfObject.open(path);
  const loaded = await object.load({ mapSizes: { ch_rings: RING_SIZE } });
  const record = (map, size, ...parts) => Buffer.concat([...parts, Buffer.of(0)], loaded.map(map).info[size]);
  const padded = (address) => Buffer.concat([addressBytes(address)], 16);
  const vip = record('vip_map', 'keySize', padded(VIP[family]), Buffer.of(PORT >> 8, PORT, proto === 'tcp' ? 6 : 17));
  loaded.map('vip_map').set(vip, record('vip_map', 'valueSize'));
  loaded.map('ctl_array').set(0, record('ctl_array', 'valueSize', addressBytes(NEXT_HOP)));
  for (const [index, address] of backendsOf(family).entries()) {
    loaded.map('reals').set(index + 1, record('reals', 'valueSize', padded(address), Buffer.of(family === 6)));
  }
  await loaded.map('ch_rings').setMany(Array.from({ length: RING_SIZE }, (_, index) => [index, 1 + (index % 16)]));
  const { keySize, valueSize } = loaded.map('fallback_cache').info;
  const flows = BpfMap.create({ name: 'flows', type: MapType.lru_hash, keySize, valueSize, maxEntries: FLOW_CAPACITY });
  // Every CPU gets the same table, so that it is warm whichever CPU the harness runs on.
  for (let cpu = 0; cpu < possibleCpus(); cpu++) loaded.map('lru_mapping').set(cpu, flows.fd);
  return {
    program: loaded.program('balancer_ingress'),
    countFlows: () => [...flows.rawBatches()].reduce((sum, { count }) => sum + count, 0),
    close: () => [flows, loaded].map((handle) => handle.close()),
  };
}

/** Katran stops remembering flows that open too fast, so it may take more than one pass. */
async function openKatranFlows(katran, frames) {
  for (let pass = 0; pass < 4 && katran.countFlows() < frames.length; pass++) {
    if (pass > 0) await sleep(1100);
    for (const frame of frames) katran.program.testRun(frame);
  }
  check(katran.countFlows() === frames.length, "Katran's flow table lacks flows");
}

function checkEncapsulates(name, program, frame, family) {
  const result = program.testRun(frame);
  const inner = result.frame.subarray(14 + (family === 4 ? 20 : 40));
  check(result.returned === XDP_TX && inner.equals(frame.subarray(14)), `${name} did not encapsulate`);
}

async function time(programs, frames, verdicts) {
  const timing = await timePrograms(programs, { frames, rounds: ROUNDS });
  for (const [name, subject] of Object.entries(timing.subjects)) {
    check(
      subject.verdicts[verdicts[name] ?? 'XDP_TX'] === subject.packets,
      `${name} gave ${JSON.stringify(subject.verdicts)}`,
    );
  }
  return timing;
}

/** Each packet that was timed went the whole way, as part of a flow that the table holds. */
function checkCounters({ api }, packets, flows) {
  const { services, events } = api.status();
  const total = (field) => services[0].backends.reduce((sum, backend) => sum + backend[field], 0);
  check(total('packets') === packets, `the balancer counted ${total('packets')} of ${packets} packets`);
  check(total('flows') > flows * 0.999 && events.untracked < packets / 1000, 'flows went untracked');
}

async function againstKatran(host, path, flows, traffic) {
  const name = `ipip against Katran, IPv${traffic.family} ${traffic.proto.toUpperCase()}, ${flows} flows, packet rate`;
  if (!path || !existsSync(path)) return reportSkipped(name, "set KATRAN_OBJECT to Katran's compiled balancer.bpf.o");
  const frames = makeFrames(flows, traffic);
  const [ours, katran] = [await loadOurs(host, 'ipip', traffic), await loadKatran(path, traffic)];
  await openKatranFlows(katran, frames);
  for (const frame of frames) ours.program.testRun(frame);
  checkEncapsulates('The balancer', ours.program, frames[0], traffic.family);
  checkEncapsulates('Katran', katran.program, frames[0], traffic.family);
  const { subjects, harness } = await time({ ours: ours.program, katran: katran.program }, frames, {});
  checkCounters(ours, subjects.ours.packets + flows + 1, flows);
  const detail = `${nanoseconds(subjects.ours.gross)} against ${nanoseconds(subjects.katran.gross)}, each with the harness's ${nanoseconds(harness)}`;
  report(name, subjects.katran.gross.value / subjects.ours.gross.value, { atLeast: 1.5, detail });
  katran.close();
  await ours.close();
}

async function eachMode(host, flows, traffic) {
  const frames = makeFrames(flows, traffic);
  for (const mode of ['ipip', 'l2', 'nat', 'local']) {
    const ours = await loadOurs(host, mode, traffic);
    for (const frame of frames) ours.program.testRun(frame);
    const { subjects } = await time({ [mode]: ours.program }, frames, { local: 'XDP_PASS' });
    checkCounters(ours, subjects[mode].packets + flows, flows);
    const detail = `${nanoseconds(subjects[mode].gross)} with the harness`;
    report(`${mode}, ${flows} flows, each packet`, subjects[mode].nanoseconds.value, { unit: 'ns', detail });
    await ours.close();
  }
}

const SINK = `#include <linux/bpf.h>
__attribute__((section("xdp"))) int sink(struct xdp_md *ctx) { return XDP_DROP; }`;

/** A sender, a router and a sink. Returns a function that measures the packets a second that reach the sink. */
async function routedPath(rig, setUp) {
  const front = rig.link();
  const back = rig.link({ host: front.host.namespace });
  const router = front.host.namespace;
  await router.run('sysctl', ['-w', 'net.ipv4.ip_forward=1']);
  router.ip(`route add 198.18.0.0/16 via ${front.peer.ipv4}`);
  back.peer.namespace.ip(`link set ${back.peer.name} xdpdrv object ${compileBpf(SINK)} section xdp`);
  await setUp(front.host, back.peer);

  const frames = makeFrames(1024, { proto: 'udp', family: 4 }, { dstMac: front.host.mac, srcMac: front.peer.mac });
  const batch = Buffer.concat(frames);
  const socket = Namespace.open(front.peer.namespace.name).run(() => RawSocket.packet(front.peer.ifindex));
  const received = () => JSON.parse(back.peer.namespace.ip(`-j -s link show ${back.peer.name}`))[0].stats64.rx.packets;
  return () => {
    const before = received();
    const start = performance.now();
    onCpu(0, () => {
      for (let round = 0; round < 50; round++) socket.sendMany(batch, frames[0].length);
    });
    const seconds = (performance.now() - start) / 1000;
    return (received() - before) / seconds;
  };
}

async function againstNftables(rig) {
  const ports = Array.from({ length: 16 }, (_, index) => 8000 + index);
  const ours = await routedPath(rig, async (host, sink) => {
    const chain = await openChain(host.name, { ...host.namespace.chainOptions, services: false });
    const backends = ports.map((port) => ({ address: sink.ipv4, port }));
    await chain.use(balancer, { services: [{ vip: VIP[4], port: PORT, proto: 'udp', mode: 'nat', backends }] });
    await chain.close();
  });
  const nftables = await routedPath(rig, async (host, sink) => {
    const targets = ports.map((port, index) => `${index} : ${sink.ipv4} . ${port}`).join(', ');
    const input = `table ip balancer {
      chain prerouting {
        type nat hook prerouting priority dstnat;
        ip daddr ${VIP[4]} udp dport ${PORT} dnat ip to jhash ip saddr . udp sport mod 16 map { ${targets} };
      }
    }`;
    // GRO is on only for XDP's sake, and would slow this side down.
    await host.namespace.run('ethtool', ['-K', host.name, 'gro', 'off']);
    const { code, stderr } = await host.namespace.run('nft', ['-f', '-'], { input });
    check(code === 0, `nft failed: ${stderr}`);
  });
  const rates = await interleave({ ours, nftables }, { rounds: 15 });
  check(rates.ours > 0 && rates.nftables > 0, 'no packet reached a sink');
  const [a, b] = [rates.ours, rates.nftables].map((rate) => `${(rate / 1e6).toFixed(2)} Mpps`);
  const detail = `${a} against ${b}, with the sender and the sink on the same CPU`;
  report('nat against nftables DNAT on a veth, 1024 flows, packet rate', rates.ours / rates.nftables, { detail });
}

console.log(
  'Kernel test runs, with the frame restored and the flow changed for each packet; 16 backends, flow affinity.',
);
const rig = createRig();
const { host } = rig.link();
for (const flows of [1024, 65_536]) {
  for (const traffic of [
    { proto: 'udp', family: 4 },
    { proto: 'tcp', family: 4 },
    { proto: 'tcp', family: 6 },
  ]) {
    await againstKatran(host, process.env.KATRAN_OBJECT, flows, traffic);
  }
  await eachMode(host, flows, { proto: 'udp', family: 4 });
}
await againstNftables(rig);
rig.close();
