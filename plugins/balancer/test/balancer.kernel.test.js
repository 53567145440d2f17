/** What differs between kernels: the verifier, and the tunnel devices. */
import { buildFrame, createRig, needs } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { attach, ownVips, routeVips, sandboxed, service, sysctl, udpClient, udpServer, VIP } from './support.js';

test('loads with every feature, is inlined, and gives the verdict of each mode', async (context) => {
  const services = ['ipip', 'l2', 'nat', 'local'].map((mode, index) => service({ mode, port: 443 + index }));
  const { run, sandbox } = await sandboxed(context, { services, decapsulate: [VIP[6]], flows: 1024, natFlows: 1024 });
  const verdicts = [443, 443, 444, 445, 446].map(
    (dport) => run(buildFrame({ dst: VIP[4], dport, tcp: { flags: ['ack'] } })).verdict,
  );
  expect(verdicts).toEqual(['XDP_TX', 'XDP_TX', 'XDP_TX', 'XDP_TX', 'XDP_PASS']);
  expect(run(buildFrame({ dst: VIP[4], dport: 443, proto: 'tcp', payload: 1460 })).frame).toHaveLength(14 + 576);
  expect(sandbox.status().programs[0].placement).toBe('inline');
});

test('the TC companions load, and translate replies', async (context) => {
  const namespace = createRig(context).namespace();
  const local = { vip: '127.0.0.1', port: 9875, proto: 'udp', mode: 'local', backends: [{ port: 9876 }] };
  const options = { services: [local, service({ nextHop: undefined })], flows: 1024, natFlows: 1024 };
  await attach(context, { namespace, name: 'lo' }, options, { mode: 'skb', services: false });
  await udpServer(namespace, '127.0.0.1', 9876, 'local');
  expect(await (await udpClient(namespace, '127.0.0.1', 9875))()).toBe('local');
});

test("the kernel's own tunnel devices take what it encapsulates", async (context) => {
  await needs(context, 'ipip', 'ip6tnl');
  const rig = createRig(context);
  const { host: front, peer: client } = rig.link();
  const { host: inner, peer: backend } = rig.link({ host: front.namespace });
  const { namespace } = backend;
  routeVips(client, front);
  await sysctl(front.namespace, 'net.ipv4.ip_forward=1', 'net.ipv6.conf.all.forwarding=1');
  for (const via of [inner.ipv4, inner.ipv6]) namespace.ip(`route add default via ${via}`);
  await ownVips(backend);
  namespace.ip('link add ipip0 up type ipip external');
  namespace.ip('link add ipip6 up type ip6tnl external');
  namespace.ip(`link add sit6 up type sit local ${backend.ipv4} remote ${front.ipv4}`);
  await sysctl(namespace, 'net.ipv4.conf.all.rp_filter=0');
  const pairs = [4, 6].flatMap((family) => [backend.ipv4, backend.ipv6].map((address) => ({ family, address })));
  const services = pairs.map(({ family, address }, index) => ({
    vip: VIP[family],
    port: 53 + index,
    proto: 'udp',
    backends: [{ address }],
  }));
  await attach(context, front, { services, flows: 1024 }, { services: false });
  for (const { vip, port } of services) {
    await udpServer(namespace, vip, port, `${port}`);
    expect(await (await udpClient(client.namespace, vip, port))()).toBe(`${port}`);
  }
});
