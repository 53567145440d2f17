// The balancer behind a default-drop firewall, which sees its backends' answers first.
import { expect, test } from 'vitest';
import {
  attach,
  createSite,
  FAST_HEALTH,
  tcpServer,
  udpClient,
  udpServer,
  VIP,
} from '../plugins/balancer/test/support.js';

const closed = (...rules) => ({
  default: 'drop',
  allowReplies: true,
  rules: [{ action: 'pass', dport: 443 }, ...rules],
});

test.for([4, 6])('allowReplies lets in the answers to health probes in IPv%i tunnels', async (family, context) => {
  const { front, backends } = await createSite(context, 'ipip', 1);
  await tcpServer(backends[0].namespace, '::', 443, 'backend');
  const { chain, api } = await attach(context, front, {});
  await chain.use('firewall', closed());
  await api.add({
    vip: VIP[family],
    port: 443,
    health: { type: 'tcp', ...FAST_HEALTH },
    backends: [{ address: backends[0][family] }],
  });
  await expect.poll(() => api.status().services[0].backends[0].health).toBe('up');
});

test("doctor names the member that drops nat's replies, and its fix works", async (context) => {
  const { client, front, backends } = await createSite(context, 'nat', 1);
  const [{ namespace, ipv4: address }] = backends;
  await udpServer(namespace, address, 8080, 'backend');
  const services = [{ vip: VIP[4], port: 443, proto: 'udp', mode: 'nat', backends: [{ address, port: 8080 }] }];
  const { chain } = await attach(context, front, { services });
  const firewall = await chain.use('firewall', closed());
  const findings = async () => (await front.namespace.xdpchain(['doctor', front.name])).stdout;
  expect(await findings()).toMatch(/firewall drops the replies.*pass udp .* port 8080/s);
  await firewall.configure(closed({ action: 'pass', src: address, proto: 'udp', sport: 8080 }));
  expect(await findings()).not.toContain('drops the replies');
  expect(await (await udpClient(client.namespace, VIP[4], 443))()).toBe('backend');
});
