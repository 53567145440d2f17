import { readFileSync } from 'node:fs';
import { buildFrame, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { DROPS, EVENTS } from '../dist/records.js';
import { createSite, dial, ownVips, run, sysctl, tcpServer, udpClient, udpServer, VIP } from './support.js';

const configOf = (name, options) =>
  JSON.stringify({ version: 1, interfaces: { [name]: { programs: [{ plugin: 'balancer', options }] } } });

function commandIn(namespace) {
  return async (line, code = 0) => {
    const result = await namespace.xdpchain(line.split(' '));
    expect(result.code, result.stderr).toBe(code);
    return code === 0 ? result.stdout : result.stderr;
  };
}

test('add, drain, remove and status, with no process left running', async (context) => {
  const namespace = createRig(context).namespace();
  const xdpchain = commandIn(namespace);
  const name = '127.0.0.1:9875/udp';
  const newFlow = async () => (await udpClient(namespace, '127.0.0.1', 9875))();
  for (const port of [9876, 9877]) await udpServer(namespace, '127.0.0.1', port, `${port}`);
  await xdpchain('load lo balancer -m skb');
  await xdpchain(`balancer add lo ${name} :9876 :9877 --mode local --scheduler round-robin`);
  const held = await udpClient(namespace, '127.0.0.1', 9875);
  expect([await held(), await newFlow()]).toEqual(['9876', '9877']);

  expect(await xdpchain(`balancer drain lo ${name} :9876`)).toMatch(/127.0.0.1:9876 +1 +unknown, draining/);
  expect([await held(), await newFlow(), await newFlow()]).toEqual(['9876', '9877', '9877']);
  expect(JSON.parse(await xdpchain('balancer status lo --json')).services[0].backends).toMatchObject([
    { port: 9876, draining: true, packets: 2, flows: 1 },
    { port: 9877, draining: false, packets: 3, flows: 3 },
  ]);

  expect(await xdpchain(`balancer remove lo ${name} :1`, 1)).toMatch(/has no backend 127.0.0.1:1 \(found: /);
  expect(await xdpchain('balancer add lo 127.0.0.1', 2)).toMatch(/is not a service such as/);
  expect(await xdpchain(`balancer add lo ${name} :9878 --weight 5000`, 2)).toMatch(/weight/);
  await xdpchain(`balancer remove lo ${name} 127.0.0.1`);
  (await namespace.udp('127.0.0.1')).send('lost', 9875, '127.0.0.1');
  expect(await xdpchain('balancer status lo')).toMatch(/NO BACKEND AVAILABLE.*noBackend +1 +no backend/s);
  expect(await xdpchain(`balancer remove lo ${name}`)).toBe(`Removed ${name}.\n`);
  await xdpchain('unload lo --all');
  expect(await run(namespace, 'tc', 'filter', 'show', 'dev', 'lo', 'egress')).toBe('');
});

test('add takes back a drain by the same words, and takes back settings', async (context) => {
  const xdpchain = commandIn(createRig(context).namespace());
  const change = async (verb, words) =>
    JSON.parse(await xdpchain(`balancer ${verb} lo 127.0.0.1:53/udp ${words} --json`)).service;
  await xdpchain('load lo balancer -m skb');
  await change('add', ':5301 :5302 --mode local --scheduler round-robin --per-packet --health udp');
  await change('drain', '127.0.0.1');
  expect(await change('add', '127.0.0.1 --weight 2 --scheduler maglev --no-per-packet --health none')).toMatchObject({
    scheduler: 'maglev',
    backends: [5301, 5302].map((port) => ({ port, weight: 2, draining: false, unprobed: false })),
  });
});

test('replay runs a service where there is no such interface, route or backend', async (context) => {
  const rig = createRig(context);
  const service = {
    ...{ vip: VIP[4], port: 443, proto: 'tcp', mode: 'ipip', scheduler: 'maglev', health: { type: 'tcp' } },
    backends: [{ address: '203.0.113.1', weight: 2 }, { address: '203.0.113.2' }],
  };
  const services = [
    { ...service, source: '192.0.2.1', nextHop: '02:00:00:00:00:fe' },
    { ...service, port: 80 },
  ];
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const frames = [443, 80, 22].map((dport) => buildFrame({ dst: VIP[4], proto: 'tcp', dport }));
  const records = frames.flatMap((frame) => [words(0, 0, frame.length, frame.length), frame]);
  const capture = rig.file('in.pcap', Buffer.concat([words(0xa1b2c3d4, 0x40002, 0, 0, 65535, 1), ...records]));
  const config = rig.file('config.json', configOf('eth0', { services }));
  const output = await commandIn(rig.namespace())(`replay ${capture} --config ${config} --json`);
  const verdicts = output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).verdict);
  expect(verdicts).toEqual(['XDP_TX', 'XDP_TX', 'XDP_PASS']);
});

test('doctor names each mistake, and the documented set-up clears them', async (context) => {
  const { rig, client, front, backends } = await createSite(context, 'nat', 1);
  const [backend] = backends;
  const findings = async ({ namespace, name }) => (await namespace.xdpchain(['doctor', name])).stdout;
  const apply = ({ namespace, name }, options) =>
    commandIn(namespace)(`apply ${rig.file(`${name}.json`, configOf(name, options))}`);
  await tcpServer(backend.namespace, '0.0.0.0', 443, 'web');
  await run(front.port.namespace, 'ethtool', '-K', front.port.name, 'gro', 'off');
  await sysctl(backend.namespace, 'net.ipv4.conf.all.rp_filter=1');
  await apply(front, {
    services: [{ vip: VIP[4], port: 443, health: { type: 'tcp' }, backends: [{ address: backend.ipv4 }] }],
  });
  await apply(backend, { decapsulate: [VIP[4]] });
  const mistakes = [/VIP 192.0.2.80 get no answer/, /MTU leaves 1480 bytes/, /peer of \w+ has no GRO/];
  const before = await findings(front);
  for (const mistake of [...mistakes, /No process runs the health probes/]) expect(before).toMatch(mistake);
  expect(await findings(backend)).toMatch(/rp_filter is strict.*doesn't have that address/s);

  await ownVips(backend);
  await run(front.port.namespace, 'ethtool', '-K', front.port.name, 'gro', 'on');
  front.namespace.ip(`link set ${front.name} mtu 1520`);
  const after = await findings(front);
  for (const mistake of mistakes) expect(after).not.toMatch(mistake);
  expect((await dial(client.namespace, VIP[4], 443)).name).toBe('web');
});

test('the manual lists every counter', () => {
  const manual = readFileSync(new URL('../../../docs/plugins/balancer.md', import.meta.url), 'utf8');
  for (const name of Object.keys({ ...DROPS, ...EVENTS })) expect(manual).toContain(`| \`${name}\``);
});
