/** Sandboxes, networks and servers for the balancer's tests. */

import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { openChain, openSandbox } from '@xdpchain/core';
import { Namespace } from '@xdpchain/core/bpf';
import balancer from '@xdpchain/plugin-balancer';
import { createRig } from '@xdpchain/testing';
import { onTestFinished } from 'vitest';
import { addressText } from '../dist/address.js';

export const VIP = { 4: '192.0.2.80', 6: '2001:db8::80' };
export const NEXT_HOP = '02:00:00:00:00:fe';
export const FAST_HEALTH = { interval: 0.05, timeout: 0.3, rise: 2, fall: 2 };

/** The first and the last CPU that this process may use. */
const CPUS = readFileSync('/proc/self/status', 'utf8')
  .match(/Cpus_allowed_list:(.*)/)[1]
  .match(/\d+/g)
  .map(Number);
export const cpuFor = (index) => CPUS.at(-(index % 2));

export const range = (length) => Array.from({ length }, (_, index) => index);
export const tally = (items) =>
  items.reduce((counts, item) => Object.assign(counts, { [item]: (counts[item] ?? 0) + 1 }), {});
export const backendsAt = (...hosts) => hosts.map((host) => ({ address: `203.0.113.${host}` }));

export const service = (settings) => ({
  vip: VIP[4],
  port: 443,
  source: '192.0.2.1',
  nextHop: NEXT_HOP,
  backends: backendsAt(1, 2, 3),
  ...settings,
});

export async function sandboxed(context, options) {
  const sandbox = await openSandbox();
  context.onTestFinished(() => sandbox.close());
  const api = await sandbox.use(balancer, Array.isArray(options) ? { services: options } : options);
  /** The outer destination of the frame that leaves, or the verdict if none does. */
  const backendOf = (frame) => {
    const { verdict, frame: sent } = sandbox.run(frame);
    if (verdict !== 'XDP_TX') return verdict;
    return addressText(sent[14] >> 4 === 4 ? sent.subarray(30, 34) : sent.subarray(38, 54));
  };
  return { sandbox, api, backendOf, run: (frame) => sandbox.run(frame) };
}

export async function attach(context, { namespace, name }, options, chainOptions = {}) {
  const chain = await openChain(name, { ...namespace.chainOptions, ...chainOptions });
  context.onTestFinished(() => chain.close());
  return { chain, api: await chain.use(balancer, options) };
}

export async function run(namespace, ...command) {
  const { code, stdout, stderr } = await namespace.run(command[0], command.slice(1));
  if (code !== 0) throw new Error(`${command.join(' ')} failed: ${stderr}`);
  return stdout;
}

export const sysctl = (namespace, ...settings) => run(namespace, 'sysctl', '-w', ...settings);

/** Hosts on one switch, which find each other by ARP and neighbour discovery. */
export function createLan(context) {
  const rig = createRig(context);
  const bridge = rig.namespace();
  bridge.ip('link add switch up type bridge mcast_snooping 0');
  let hosts = 0;
  const join = (namespace) => {
    const { host, peer } = rig.link({ host: namespace, peer: bridge, addresses: false });
    const [ipv4, ipv6] = [`10.9.0.${++hosts}`, `fd09::${hosts}`];
    bridge.ip(`link set ${peer.name} master switch`);
    host.namespace.ip(`address add ${ipv4}/24 dev ${host.name}`);
    host.namespace.ip(`address add ${ipv6}/64 dev ${host.name} nodad`);
    // Neighbour discovery for a forwarded packet comes from a link-local address.
    host.namespace.ip(`address add fe80::${hosts}/64 dev ${host.name} nodad`);
    return { ...host, ipv4, ipv6, 4: ipv4, 6: ipv6, port: peer };
  };
  return { rig, join };
}

export function routeVips({ namespace }, via) {
  for (const family of [4, 6]) namespace.ip(`route replace ${VIP[family]} via ${via[`ipv${family}`]}`);
}

/** What docs/plugins/balancer.md tells the owner of a backend that replies directly. */
export async function ownVips({ namespace }) {
  await sysctl(namespace, 'net.ipv4.conf.all.arp_ignore=1', 'net.ipv4.conf.all.arp_announce=2');
  namespace.ip(`address add ${VIP[4]}/32 dev lo`);
  namespace.ip(`address add ${VIP[6]}/128 dev lo nodad`);
}

export async function decapsulate(context, host) {
  return attach(context, host, { decapsulate: Object.values(VIP) }, { services: false });
}

/** A client, a balancer and backends that are set up for `mode`. Nothing runs on the balancer yet. */
export async function createSite(context, mode, backendCount = 2) {
  const { rig, join } = createLan(context);
  const [client, front, ...backends] = range(2 + backendCount).map(() => join());
  routeVips(client, front);
  for (const backend of backends) {
    if (mode !== 'nat') await ownVips(backend);
    if (mode === 'ipip') await decapsulate(context, backend);
  }
  return { rig, join, client, front, backends };
}

/** Says its name and a newline, then echoes. */
export async function tcpServer(namespace, address, port, name) {
  const server = await namespace.listen(address, port);
  server.clients = [];
  return server.on('connection', (socket) => {
    server.clients.push(socket.remoteAddress);
    socket.on('error', () => {}).write(`${name}\n`);
    socket.pipe(socket);
  });
}

/** Answers with its name. */
export async function udpServer(namespace, address, port, name) {
  const server = await namespace.udp(address, port);
  server.received = [];
  return server.on('message', (message, from) => {
    server.received.push(message);
    server.send(name, from.port, from.address);
  });
}

const within = (milliseconds) => ({ signal: AbortSignal.timeout(milliseconds) });
const PATIENCE = process.env.XDPCHAIN_GUEST ? 60_000 : 8000;

/** Connects to a `tcpServer`. `echo` tells whether the bytes came back as they were sent. */
export async function dial(namespace, address, port, options) {
  const socket = await namespace.connect(address, port, { timeout: PATIENCE, ...options });
  const [greeting] = await once(socket.resume(), 'data', within(PATIENCE));
  const echo = (bytes) =>
    new Promise((resolve, reject) => {
      const chunks = [];
      let length = 0;
      const onData = (chunk) => {
        chunks.push(chunk);
        length += chunk.length;
        if (length < bytes.length) return;
        socket.off('data', onData).off('error', reject);
        resolve(Buffer.concat(chunks).equals(bytes));
      };
      socket.on('data', onData).on('error', reject).write(bytes);
    });
  return { name: String(greeting).trim(), socket, echo };
}

/** A connected UDP socket, which hears only what comes from that address and port. */
export async function udpClient(namespace, address, port) {
  const family = isIP(address);
  // A socket that was handed over by another process can't connect in IPv6, so this one is made here.
  const socket = createSocket({ type: `udp${family}`, lookup: (name, _, done) => done(null, name, family) });
  const inside = Namespace.open(namespace.name);
  inside.run(() => socket.bind(0, family === 4 ? '0.0.0.0' : '::'));
  inside.close();
  onTestFinished(() => socket.close());
  socket.connect(port, address);
  await once(socket, 'connect');
  return async (message = 'hello') => {
    socket.send(message);
    return String((await once(socket, 'message', within(PATIENCE)))[0]);
  };
}

export async function inTurn(count, work) {
  const results = [];
  for (const index of range(count)) results.push(await work(index));
  return results;
}
