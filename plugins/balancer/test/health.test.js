import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import {
  attach,
  createSite,
  decapsulate,
  dial,
  FAST_HEALTH,
  inTurn,
  ownVips,
  sysctl,
  tally,
  tcpServer,
  udpClient,
  udpServer,
  VIP,
} from './support.js';

const backendsOf = (api) => api.status().services[0].backends;
const healthIs = (api, states) =>
  expect
    .poll(() =>
      backendsOf(api)
        .map(({ health }) => health)
        .join(' '),
    )
    .toBe(states);

/** Servers on ports of one host, behind a service in local mode. */
async function local(context, settings, ports = [8001, 8002]) {
  const { host, peer } = createRig(context).link();
  const service = {
    vip: host.ipv4,
    port: 80,
    mode: 'local',
    scheduler: 'round-robin',
    backends: ports.map((port) => ({ port })),
  };
  const start = () => attach(context, host, { services: [{ ...service, ...settings }] });
  return { host, peer, start };
}

test('weighted backends fail and return, and their counters match what each received', async (context) => {
  const { client, front, backends } = await createSite(context, 'nat', 3);
  const start = (index) => tcpServer(backends[index].namespace, backends[index].ipv4, 9000, 'status');
  const probed = await inTurn(3, start);
  const servers = await inTurn(3, (index) =>
    udpServer(backends[index].namespace, backends[index].ipv4, 53, `${index}`),
  );
  const service = {
    ...{ vip: VIP[4], port: 53, proto: 'udp', mode: 'nat', scheduler: 'round-robin' },
    health: { type: 'tcp', port: 9000, ...FAST_HEALTH },
    backends: backends.map(({ ipv4 }, index) => ({ address: ipv4, weight: index + 1 })),
  };
  const { api } = await attach(context, front, { services: [service] });
  const events = [];
  for (const name of ['backendDown', 'backendUp', 'allDown', 'recovered']) api.on(name, () => events.push(name));
  const newFlows = async (count) =>
    tally(await inTurn(count, async () => (await udpClient(client.namespace, VIP[4], 53))()));
  await healthIs(api, 'up up up');
  const held = await inTurn(6, () => udpClient(client.namespace, VIP[4], 53));
  const before = await inTurn(6, (index) => held[index]());
  expect(tally(before)).toEqual({ 0: 1, 1: 2, 2: 3 });

  probed[1].close();
  await healthIs(api, 'up down up');
  expect(backendsOf(api)[1].failure).toMatch(/port is closed/);
  expect(await newFlows(8)).toEqual({ 0: 2, 2: 6 });
  const after = await inTurn(6, (index) => held[index]());
  expect(after.map((name, index) => name === before[index])).toEqual(before.map((name) => name !== '1'));
  await api.add({ vip: VIP[4], port: 54, proto: 'udp' });
  expect(backendsOf(api)[1].health).toBe('down');

  probed[1] = await start(1);
  await healthIs(api, 'up up up');
  expect(await newFlows(6)).toEqual({ 0: 1, 1: 2, 2: 3 });

  for (const server of probed) server.close();
  expect(await once(api, 'allDown')).toEqual([{ service: '192.0.2.80:53/udp' }]);
  (await client.namespace.udp(client.ipv4)).send('lost', 53, VIP[4]);
  await expect.poll(() => api.status().drops.noBackend).toBe(1);
  await start(0);
  await once(api, 'recovered');
  expect(tally(events)).toEqual({ backendDown: 4, backendUp: 2, allDown: 1, recovered: 1 });
  expect(backendsOf(api).map(({ packets }) => packets)).toEqual(servers.map(({ received }) => received.length));
});

test('HTTP probes ask for the path and judge the status', async (context) => {
  const health = { type: 'http', path: '/ready', host: 'example.org', ...FAST_HEALTH };
  const { host, peer, start } = await local(context, { health }, [8001, 8002, 8003]);
  const statuses = { 8001: 204, 8002: 503 };
  const asked = new Set();
  const web = createServer((request, response) => {
    asked.add(`${request.headers.host}${request.url}`);
    response.writeHead(statuses[request.socket.localPort]).end();
  });
  for (const port of [8001, 8002])
    (await host.namespace.listen(host.ipv4, port)).on('connection', (socket) => web.emit('connection', socket));
  await tcpServer(host.namespace, host.ipv4, 8003, 'not HTTP');
  const { api } = await start();
  await healthIs(api, 'up down down');
  expect([...asked]).toEqual(['example.org/ready']);
  await peer.namespace.connect(host.ipv4, 80);
  expect(backendsOf(api).map(({ flows }) => flows)).toEqual([1, 0, 0]);
  statuses[8002] = 200;
  await healthIs(api, 'up up down');
});

test('UDP probes tell the expected answer from another, from silence and from a closed port', async (context) => {
  const health = { type: 'udp', send: 'ping', expect: 'pong', ...FAST_HEALTH };
  const { host, start } = await local(context, { proto: 'udp', health }, [8001, 8002, 8003, 8004]);
  const good = await udpServer(host.namespace, host.ipv4, 8001, 'pong');
  await udpServer(host.namespace, host.ipv4, 8002, 'what?');
  await host.namespace.udp(host.ipv4, 8003);
  const { api } = await start();
  await healthIs(api, 'up down down down');
  const failures = [/^null$/, /not the expected/, /no answer/, /closed/];
  for (const [index, { failure }] of backendsOf(api).entries()) expect(String(failure)).toMatch(failures[index]);
  expect(String(good.received[0])).toBe('ping');
});

test.for([
  ['pass', 'the host'],
  ['spread', 'a backend'],
])('whenAllDown: %s sends new flows to %s', async ([whenAllDown, name], context) => {
  const { host, peer, start } = await local(
    context,
    { whenAllDown, health: { type: 'tcp', port: 9, ...FAST_HEALTH } },
    [8001],
  );
  await tcpServer(host.namespace, host.ipv4, 80, 'the host');
  await tcpServer(host.namespace, host.ipv4, 8001, 'a backend');
  const { api } = await start();
  await healthIs(api, 'down');
  expect(api.status().services[0].allDown).toBe(true);
  expect((await dial(peer.namespace, host.ipv4, 80)).name).toBe(name);
});

test('probes take the forwarding path, and notice a missing VIP, a missing tunnel and strict rp_filter', async (context) => {
  const { rig, front, backends } = await createSite(context, 'nat', 1);
  const [backend] = backends;
  const { namespace } = backend;
  await tcpServer(namespace, '::', 443, 'web');
  // A balancer often has the VIP itself, to announce it.
  front.namespace.ip(`address add ${VIP[4]}/32 dev lo`);
  const service = {
    vip: VIP[4],
    port: 443,
    health: { type: 'tcp', ...FAST_HEALTH },
    backends: [{ address: backend.ipv4 }],
  };
  const { api } = await attach(context, front, { services: [service] });
  const pathIsBroken = async () => {
    await healthIs(api, 'down');
    expect(backendsOf(api)[0].failure).toMatch(/has the VIP.*decapsulates.*rp_filter/);
  };

  const { chain } = await decapsulate(context, backend);
  await pathIsBroken();
  await ownVips(backend);
  await healthIs(api, 'up');
  await chain.remove('balancer');
  await pathIsBroken();
  await decapsulate(context, backend);
  await healthIs(api, 'up');

  // Replies from the VIP leave through a second link, as they do where backends have an uplink of their own.
  const uplink = rig.link({ host: namespace, peer: front.namespace });
  namespace.ip(`route add default via ${uplink.peer.ipv4} table 7`);
  namespace.ip(`rule add from ${VIP[4]} table 7`);
  await sysctl(namespace, 'net.ipv4.conf.all.rp_filter=1');
  await pathIsBroken();
  await sysctl(namespace, 'net.ipv4.conf.all.rp_filter=2');
  await healthIs(api, 'up');
});

test.for([
  { mode: 'l2', family: 4, type: 'udp' },
  { mode: 'l2', family: 6, type: 'tcp' },
  { mode: 'ipip', family: 6, type: 'udp' },
])('a server that listens only on the VIP is probed there: %j', async ({ mode, family, type }, context) => {
  const { front, backends } = await createSite(context, mode);
  const servers = await inTurn(2, (index) =>
    (type === 'tcp' ? tcpServer : udpServer)(backends[index].namespace, VIP[family], 443, 'here'),
  );
  const health = { type, ...FAST_HEALTH };
  const service = {
    vip: VIP[family],
    port: 443,
    proto: type,
    mode,
    health,
    backends: backends.map((each) => ({ address: each[family] })),
  };
  const { api } = await attach(context, front, { services: [service] });
  await healthIs(api, 'up up');
  servers[0].close();
  await healthIs(api, 'down up');
});
