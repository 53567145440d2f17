/** Real clients and servers. */
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createRig } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import {
  attach,
  createSite,
  dial,
  inTurn,
  ownVips,
  routeVips,
  run,
  sysctl,
  tally,
  tcpServer,
  udpClient,
  udpServer,
  VIP,
} from './support.js';

const KINDS = [4, 6].flatMap((family) => ['tcp', 'udp'].map((proto) => ({ family, proto })));
const LOOPBACK = { 4: '127.0.0.1', 6: '::1' };
const BULK = randomBytes(300_000);

const servers = { tcp: tcpServer, udp: udpServer };
const setOffload = ({ namespace, name }, state) => run(namespace, 'ethtool', '-K', name, 'tx', state);

/** Opens a new flow, and returns the name of the server that answered. */
async function visit(namespace, address, port, proto) {
  if (proto === 'udp') return (await udpClient(namespace, address, port))();
  const { name, echo, socket } = await dial(namespace, address, port);
  expect(await echo(BULK)).toBe(true);
  socket.end();
  return name;
}

describe('local', () => {
  const PORTS = [9876, 9877, 9878];
  const spread = (vip, proto, more) => ({
    ...{ vip, port: 9875, proto, mode: 'local', scheduler: 'round-robin' },
    backends: PORTS.map((port) => ({ port })),
    ...more,
  });
  const onLoopback = async (context, services) => {
    const namespace = createRig(context).namespace();
    return { namespace, ...(await attach(context, { namespace, name: 'lo' }, { services }, { mode: 'skb' })) };
  };

  test('on lo, each new flow to 9875 reaches 9876, 9877 and 9878 in turn', async (context) => {
    const { namespace } = await onLoopback(
      context,
      KINDS.map(({ family, proto }) => spread(LOOPBACK[family], proto)),
    );
    for (const { family, proto } of KINDS) {
      for (const port of PORTS) await servers[proto](namespace, LOOPBACK[family], port, String(port));
      const names = await inTurn(6, () => visit(namespace, LOOPBACK[family], 9875, proto));
      expect(names.map(Number)).toEqual([...PORTS, ...PORTS]);
    }
  });

  test('by packet, one connected socket hears all three, and a closed port as an error', async (context) => {
    const { namespace } = await onLoopback(context, [spread('127.0.0.1', 'udp', { perPacket: true })]);
    const [first] = await inTurn(3, (index) => udpServer(namespace, '127.0.0.1', PORTS[index], String(PORTS[index])));
    const ask = await udpClient(namespace, '127.0.0.1', 9875);
    expect((await inTurn(6, () => ask())).map(Number)).toEqual([...PORTS, ...PORTS]);
    first.close();
    await expect(ask()).rejects.toThrow(/ECONNREFUSED/);
  });

  test("a client that turns to a server's own port is answered from there", async (context) => {
    const { namespace } = await onLoopback(context, [spread('127.0.0.1', 'udp')]);
    await udpServer(namespace, '127.0.0.1', 9876, 'first');
    const client = await namespace.udp('127.0.0.1');
    const portThatAnswers = async (port) => {
      client.send('hello', port, '127.0.0.1');
      return (await once(client, 'message'))[1].port;
    };
    expect(await inTurn(3, (index) => portThatAnswers([9875, 9876, 9875][index]))).toEqual([9875, 9876, 9875]);
  });

  test.for(['native', 'skb'])('serves other hosts in %s mode, with offloads and fragments', async (mode, context) => {
    const { host, peer } = createRig(context).link();
    const addresses = { 4: host.ipv4, 6: host.ipv6 };
    await attach(
      context,
      host,
      { services: KINDS.map(({ family, proto }) => spread(addresses[family], proto)) },
      { mode },
    );
    for (const { family, proto } of KINDS) {
      const started = await inTurn(3, (index) =>
        servers[proto](host.namespace, addresses[family], PORTS[index], `${index}`),
      );
      for (const [index, state] of ['off', 'on'].entries()) {
        for (const end of [host, peer]) await setOffload(end, state);
        expect(await visit(peer.namespace, addresses[family], 9875, proto)).toBe(`${index}`);
      }
      if (proto === 'tcp') continue;
      expect(await (await udpClient(peer.namespace, addresses[family], 9875))(BULK.subarray(0, 4000))).toBe('2');
      expect(started[2].received).toEqual([BULK.subarray(0, 4000)]);
    }
  });
});

test.for([
  { mode: 'l2' },
  { mode: 'ipip' },
  { mode: 'ipip', crossed: true },
  { mode: 'nat' },
  { mode: 'nat', masquerade: false },
  { mode: 'nat', xdpMode: 'skb' },
  { mode: 'l2', xdpMode: 'skb' },
])('%j serves TCP and UDP over IPv4 and IPv6, with offloads off and on', async (variant, context) => {
  const { mode, crossed, masquerade, xdpMode } = variant;
  const { client, front, backends } = await createSite(context, mode);
  const port = mode === 'nat' ? 8443 : 443;
  const services = KINDS.map(({ family, proto }) => ({
    ...{ vip: VIP[family], port: 443, proto, mode, masquerade, scheduler: 'round-robin' },
    backends: backends.map((backend) => ({ address: backend[crossed ? 10 - family : family], port })),
  }));
  const { api } = await attach(context, front, { services }, { services: false, mode: xdpMode });
  const started = [];
  for (const [index, backend] of backends.entries()) {
    for (const { family, proto } of KINDS) {
      if (masquerade === false) backend.namespace.ip(`route replace ${client[family]} via ${front[family]}`);
      started.push(
        await servers[proto](backend.namespace, mode === 'nat' ? backend[family] : VIP[family], port, `${index}`),
      );
    }
  }
  for (const state of ['off', 'on']) {
    for (const host of [client, ...backends]) for (const end of [host, host.port]) await setOffload(end, state);
    await setOffload(front.port, state);
    for (const { family, proto } of KINDS) {
      expect(await inTurn(2, () => visit(client.namespace, VIP[family], 443, proto))).toEqual(['0', '1']);
    }
  }
  const { drops, events } = api.status();
  expect(Object.values(drops).filter(Boolean)).toEqual([]);
  expect(events.viaKernel).toBe(0);
  expect(events.checksumFinished > 0).toBe(xdpMode !== 'skb');
  // The clients found the tunnel's MTU from the balancer's replies.
  expect(events.tooBigReply > 0).toBe(mode === 'ipip');
  expect(started[0].clients[0]).toBe((mode === 'nat' && masquerade !== false ? front : client).ipv4);
});

describe('next hops', () => {
  test.for([
    { mode: 'nat', gro: 'on', route: 'redirect' },
    { mode: 'nat', gro: 'off', route: 'kernel' },
    { mode: 'l2', gro: 'on', route: 'redirect' },
  ])('through another interface: %j', async ({ mode, gro, route }, context) => {
    const rig = createRig(context);
    const { host: front, peer: client } = rig.link();
    const { host: inner, peer: backend } = rig.link({ host: front.namespace });
    await run(backend.namespace, 'ethtool', '-K', backend.name, 'gro', gro);
    for (const end of [client, backend]) await setOffload(end, 'on');
    await sysctl(front.namespace, 'net.ipv4.ip_forward=1', 'net.ipv6.conf.all.forwarding=1');
    routeVips(client, front);
    for (const via of [inner.ipv4, inner.ipv6]) backend.namespace.ip(`route add default via ${via}`);
    if (mode === 'l2') await ownVips(backend);
    const own = { 4: backend.ipv4, 6: backend.ipv6 };
    const services = KINDS.map(({ family, proto }) => ({
      vip: VIP[family],
      port: 443,
      proto,
      mode,
      backends: [{ address: own[family] }],
    }));
    const { api } = await attach(context, front, { services }, { services: false });
    for (const { family, proto } of KINDS) {
      await servers[proto](backend.namespace, (mode === 'nat' ? own : VIP)[family], 443, 'behind');
      expect(await visit(client.namespace, VIP[family], 443, proto)).toBe('behind');
    }
    expect(api.status().services.map(({ backends }) => backends[0].route)).toEqual(Array(4).fill(route));
  });

  test.for([
    { by: 'the kernel alone', forwarding: 0, services: false, route: 'kernel' },
    { by: 'the program', forwarding: 1, services: false, route: 'transmit' },
    { by: 'the service', forwarding: 0, services: true, route: 'transmit' },
  ])('a backend that appears later is resolved by $by', async ({ forwarding, services, route }, context) => {
    const { client, front, backends } = await createSite(context, 'ipip', 1);
    const [backend] = backends;
    const late = { 4: '10.9.0.99', 6: 'fd09::99' };
    await sysctl(front.namespace, `net.ipv4.ip_forward=${forwarding}`, `net.ipv6.conf.all.forwarding=${forwarding}`);
    const options = {
      services: [4, 6].map((family) => ({ vip: VIP[family], port: 443, backends: [{ address: late[family] }] })),
    };
    const { api } = await attach(context, front, options, { services });
    const routes = () => api.status().services.map(({ backends }) => backends[0].route);
    expect(routes()).toEqual(['kernel', 'kernel']);
    backend.namespace.ip(`address add ${late[4]}/24 dev ${backend.name}`);
    backend.namespace.ip(`address add ${late[6]}/64 dev ${backend.name} nodad`);
    await tcpServer(backend.namespace, '::', 443, 'late');
    for (const family of [4, 6]) expect(await visit(client.namespace, VIP[family], 443, 'tcp')).toBe('late');
    await expect.poll(routes).toEqual([route, route]);
  });

  test('follow a route to another router, and say when there is none', async (context) => {
    const { client, front, backends } = await createSite(context, 'nat');
    const options = { services: [{ vip: VIP[4], port: 443, proto: 'udp', backends: [{ address: '203.0.113.1' }] }] };
    const { api } = await attach(context, front, options);
    const hop = () => api.status().services[0].backends[0];
    (await client.namespace.udp(client.ipv4)).send('lost', 443, VIP[4]);
    await expect.poll(() => api.status().drops.noRoute).toBe(1);
    for (const router of backends) {
      front.namespace.ip(`route replace 203.0.113.0/24 via ${router.ipv4}`);
      await expect.poll(() => hop().nextHop).toBe(router.mac);
    }
  });
});

test('behind ECMP, withdrawing one of two balancers breaks no connection', async (context) => {
  const { client, front, backends, join } = await createSite(context, 'ipip', 3);
  const other = join();
  const listed = backends.map(({ ipv4 }) => ({ address: ipv4 }));
  const balancers = [
    await attach(context, front, { services: [{ vip: VIP[4], port: 443, backends: listed }] }),
    await attach(context, other, { services: [{ vip: VIP[4], port: 443, backends: listed.toReversed() }] }),
  ];
  for (const [index, { namespace }] of backends.entries()) await tcpServer(namespace, VIP[4], 443, `${index}`);
  await sysctl(client.namespace, 'net.ipv4.fib_multipath_hash_policy=1');
  client.namespace.ip(`route replace ${VIP[4]} nexthop via ${front.ipv4} nexthop via ${other.ipv4}`);
  const flowsOf = ({ api }) => api.status().services[0].backends.reduce((sum, { flows }) => sum + flows, 0);

  const connections = await inTurn(40, () => dial(client.namespace, VIP[4], 443));
  expect(Object.keys(tally(connections.map(({ name }) => name)))).toHaveLength(3);
  expect(Math.min(...balancers.map(flowsOf))).toBeGreaterThan(0);
  const transfers = connections.map(async ({ echo }) => (await inTurn(2, () => echo(BULK))).every(Boolean));
  await once(connections[0].socket, 'data');
  client.namespace.ip(`route replace ${VIP[4]} via ${other.ipv4}`);
  front.namespace.ip(`link set ${front.name} down`);
  expect(await Promise.all(transfers)).toEqual(Array(40).fill(true));
  expect(flowsOf(balancers[1])).toBe(40);
});
