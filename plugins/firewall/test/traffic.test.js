/** Real sockets on both ends of a veth pair. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openChain } from '@xdpchain/core';
import { Namespace, RawSocket } from '@xdpchain/core/bpf';
import firewall from '@xdpchain/plugin-firewall';
import { buildFrame, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { ipv4, seeded, text } from './support.js';

const UNREACHABLES = { ipv4: 'IcmpInDestUnreachs', ipv6: 'Icmp6InDestUnreachs' };

async function attach(context, host, options) {
  const chain = await openChain(host.name, host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  return chain.use(firewall, options);
}

async function echoServer(end, address, port) {
  const server = await end.namespace.listen(address, port);
  server.on('connection', (socket) => socket.on('error', () => {}).pipe(socket));
}

async function echo(socket) {
  socket.write('hello');
  return String((await once(socket, 'data'))[0]);
}

test.for(['ipv4', 'ipv6'])(
  'default drop with one open port works from cold caches over %s',
  async (family, context) => {
    const { host, peer } = createRig(context).link();
    const api = await attach(context, host, {
      default: 'drop',
      rules: [{ action: 'pass', proto: 'tcp', dport: 8080 }],
    });
    for (const port of [8080, 8081]) await echoServer(host, host[family], port);
    for (const end of [host, peer]) end.namespace.ip(`neighbour flush dev ${end.name} nud all`);
    expect(await echo(await peer.namespace.connect(host[family], 8080))).toBe('hello');
    await expect(peer.namespace.connect(host[family], 8081, { timeout: 300 })).rejects.toThrow();
    expect(api.stats().reasons.essential.passed.packets).toBeGreaterThan(0);
    expect(api.stats().reasons.default.dropped.packets).toBeGreaterThan(0);
  },
);

test.for(['ipv4', 'ipv6'])('allowReplies lets in replies and nothing else over %s', async (family, context) => {
  const { host, peer } = createRig(context).link();
  await echoServer(host, host[family], 22);
  await echoServer(peer, peer[family], 80);
  const older = await host.namespace.connect(peer[family], 80);
  const api = await attach(context, host, { default: 'drop', allowReplies: true });
  expect(await echo(older)).toBe('hello');
  expect(await echo(await host.namespace.connect(peer[family], 80))).toBe('hello');
  await expect(host.namespace.connect(peer[family], 81)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  await expect(peer.namespace.connect(host[family], 22, { timeout: 300 })).rejects.toThrow();

  const ping = async (from, to, wait) => (await from.namespace.run('ping', ['-c1', `-W${wait}`, to[family]])).code;
  expect([await ping(host, peer, 10), await ping(peer, host, 0.3)]).toEqual([0, 1]);

  const client = await host.namespace.udp(host[family], 5000);
  const [server, stranger] = [await peer.namespace.udp(peer[family], 53), await peer.namespace.udp(peer[family], 54)];
  client.send('query', 53, peer[family]);
  await once(server, 'message');
  stranger.send('unasked', 5000, host[family], () => server.send('answer', 5000, host[family]));
  expect(String((await once(client, 'message'))[0])).toBe('answer');
  const unreachables = async () => (await host.namespace.run('nstat', ['-asz', UNREACHABLES[family]])).stdout;
  client.send('anyone?', 55, peer[family]);
  await expect.poll(unreachables).toMatch(/DestUnreachs +1 /);

  await api.configure({ allowReplies: false });
  await expect(host.namespace.connect(peer[family], 80, { timeout: 300 })).rejects.toThrow();
  expect((await host.namespace.run('tc', ['filter', 'show', 'dev', host.name, 'egress'])).stdout).toBe('');
});

test('more outgoing flows than allowReplies remembers cut no connection, and open no way in', async (context) => {
  const { host, peer } = createRig(context).link();
  await echoServer(host, host.ipv4, 22);
  await echoServer(peer, peer.ipv4, 80);
  await attach(context, host, { default: 'drop', allowReplies: true, maxFlows: 1024 });
  const quiet = await host.namespace.connect(peer.ipv4, 80);
  const client = await host.namespace.udp(host.ipv4, 5000);
  const send = (socket, port, to) =>
    new Promise((resolve) => socket.send(`${socket.address().port}`, port, to, resolve));
  const ports = Array.from({ length: 8192 }, (_, index) => 10_000 + index);
  for (const port of ports) await send(client, port, peer.ipv4);

  // Which flows the kernel evicts depends on the CPUs that saw them.
  const chain = await openChain(host.name, host.namespace.chainOptions);
  const flows = chain.openMap('firewall', 'flows');
  const remembered = [...flows.entries()].map(([flow]) => flow.remote_port);
  for (const handle of [flows, chain]) await handle.close();
  expect(remembered.length).toBeLessThanOrEqual(1024);
  const [forgotten, last] = [ports.find((port) => !remembered.includes(port)), ports.at(-1)];

  expect(await echo(quiet)).toBe('hello');
  await expect(peer.namespace.connect(host.ipv4, 22, { timeout: 300 })).rejects.toThrow();
  const heard = [];
  client.on('message', (message) => heard.push(Number(message)));
  for (const port of [forgotten, last]) await send(await peer.namespace.udp(peer.ipv4, port), 5000, host.ipv4);
  await expect.poll(() => heard).toEqual([last]);
});

test('swapping lists of 100,000 under traffic leaks nothing and loses nothing', async (context) => {
  const { host, peer } = createRig(context).link();
  const blocked = peer.ipv4.replace(/\d+$/, '77');
  peer.namespace.ip(`address add ${blocked}/24 dev ${peer.name}`);
  const api = await attach(context, host);
  const files = [1, 2].map(seeded).map((random) => {
    return text([blocked, ...Array.from({ length: 100_000 }, () => ipv4(2 ** 24 + random(2 ** 30)))].join('\n'));
  });
  await api.import(files[0], { name: 'feed' });

  const received = [];
  const server = await host.namespace.udp(host.ipv4, 9000);
  server.setRecvBufferSize(4 << 20);
  server.on('message', (_, { address }) => received.push(address));
  // The sender is a process of its own, so that it goes on while this one compiles and swaps.
  const script = `
    const [allowed, blocked] = ${JSON.stringify([peer.ipv4, blocked])}.map((from) => require('dgram').createSocket('udp4').bind(0, from));
    let rounds = 0;
    const timer = setInterval(() => {
      for (let burst = 0; burst < 5; burst++) blocked.send('x', 9000, '${host.ipv4}');
      if (rounds++ % 10 === 0) allowed.send('x', 9000, '${host.ipv4}');
      if (rounds === 10) console.error('sending');
      if (rounds === 60000) process.exit(1);
    }, 1);
    process.on('SIGTERM', () => { clearInterval(timer); setTimeout(() => { console.log(rounds); process.exit(); }, 50); });`;
  const sender = peer.namespace.start(process.execPath, ['-e', script]);
  await sender.waitFor('sending');
  for (let swap = 1; swap <= 4; swap++) {
    await api.import(files[swap % 2], { name: 'feed' });
    await sleep(20);
  }
  const rounds = Number((await sender.stop('SIGTERM')).stdout);
  await expect.poll(() => received).toEqual(Array(Math.ceil(rounds / 10)).fill(peer.ipv4));
  expect(api.stats().lists[0].dropped.packets).toBe(rounds * 5);
});

test.for(['on', 'off'])(
  'tagged frames are filtered with VLAN offload %s, and doctor knows',
  async (offload, context) => {
    const { host, peer } = createRig(context).link();
    await host.namespace.run('ethtool', ['-K', host.name, 'rxvlan', offload]);
    const api = await attach(context, host, { rules: [{ action: 'drop', vlan: 100 }] });
    await api.block('192.0.2.77');
    const namespace = Namespace.open(peer.namespace.chainOptions.netns);
    const socket = namespace.run(() => RawSocket.packet(peer.ifindex));
    const send = (src, vlans) => socket.send(buildFrame({ src, vlans, dst: host.ipv4, dstMac: host.mac }));
    for (const vlans of [[], [5], [5, 6]]) send('192.0.2.77', vlans);
    for (const vlans of [[5], [100]]) send(peer.ipv4, vlans);
    socket.close();
    namespace.close();
    await expect.poll(() => api.stats().total.dropped.packets).toBe(4);
    expect(api.stats().rules[0].dropped.packets).toBe(1);
    const { stdout } = await host.namespace.xdpchain(['doctor', host.name]);
    expect(stdout.includes('rxvlan off')).toBe(offload === 'on');
  },
);
