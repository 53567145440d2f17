// What a newcomer gets for the usual slips.
import { readFileSync } from 'node:fs';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { COMMAND } from '../support/configured.js';
import { compile, constant } from '../support/programs.js';
import { attached, pins } from '../support/witness.js';

function setUp(context) {
  const rig = createRig(context);
  const { host } = rig.link();
  rig.file('mine.o', readFileSync(constant('XDP_PASS')));
  return { rig, host, xdpchain: (line) => host.namespace.xdpchain(line.split(' '), { cwd: rig.directory }) };
}

test('a slip is answered with what was meant, and attaches nothing', async (context) => {
  const { rig, host, xdpchain } = setUp(context);
  rig.file('chain.yaml', 'interfaces: { eth0: { programs: [{ object: mine.o }] } }');
  rig.file('empty.pcap', Buffer.from(Uint32Array.of(0xa1b2c3d4, 0x40002, 0, 0, 65535, 1).buffer));
  rig.file('saved.json', '{ "mine": { "latency": { "value": 1 } } }');
  for (const [line, advice] of [
    ['load eth0 mine', 'Did you mean mine.o?'],
    ['load eth0 chain.yaml', 'xdpchain apply chain.yaml'],
    ['unload eth0 eth1 --all', 'It takes one interface'],
    ['load eth0 firewall --map-size flows=3', '--map-size is for object files'],
    ['load eth0 firewall --libxdp-version 2', 'needs --engine libxdp'],
    ['load eth0 --engine fused --prio 5', '--prio needs an object file or a plugin'],
    ['load eth0 firewall --set default=drop --set default=pass', 'gives default twice'],
    ['load eth0 firewall mine.o --name same', 'This change adds two'],
    ['logger tail port 53', '"port"'],
    ['bench run firewall -n mine', '--prog-name is for object files'],
    ['bench run mine.o --interface eth7', '"eth7"'],
    ['bench compare saved.json saved.json --rounds 3', '--rounds is for timing programs'],
    ['replay chain.yaml --config empty.pcap', 'empty.pcap is a packet capture'],
    ['replay empty.pcap --config chain.yaml -w chain.yaml', 'is one of the inputs'],
    ['firewall block 192.0.2.7', 'It takes: <ifname> <address...>'],
  ]) {
    const { code, stderr } = await xdpchain(line);
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining(advice)]);
  }
  expect(attached(host)).toBeUndefined();
});

test('a second copy of an object is pointed out on a terminal, and a member is unloaded by its name', async (context) => {
  const { rig, host, xdpchain } = setUp(context);
  expect(await xdpchain('load eth0 mine.o --priority 7 --name first')).toMatchObject({ code: 0, stderr: '' });
  await xdpchain('load eth0 mine.o');
  const typed = ['-qec', `'${process.execPath}' '${COMMAND}' load eth0 mine.o`, '/dev/null'];
  expect((await host.namespace.run('script', typed, { cwd: rig.directory })).stdout).toContain('--replace');
  const [{ programs }] = JSON.parse((await xdpchain('unload eth0 first --json')).stdout).interfaces;
  expect(programs.map(({ name }) => name)).toEqual(['xdp_pass', 'xdp_pass']);
});

test('repeated actions add up, and a plugin is loaded once under whatever name', async (context) => {
  const { xdpchain } = setUp(context);
  const [{ programs }] = JSON.parse((await xdpchain('load eth0 mine.o -A pass -A drop --json')).stdout).interfaces;
  expect(programs[0].actions).toEqual(['XDP_DROP', 'XDP_PASS']);
  await xdpchain('load eth0 firewall --name outer');
  const advice = expect.stringMatching(/plugin firewall only once.*--replace --name outer/);
  expect(await xdpchain('load eth0 firewall')).toMatchObject({ code: 1, stderr: advice });
  expect((await xdpchain('load eth0 firewall --replace --name outer')).code).toBe(0);
});

test('a plugin refuses a link without Ethernet headers, where it would enforce nothing', async (context) => {
  const { host, xdpchain } = setUp(context);
  host.namespace.ip('tuntap add dev tun0 mode tun');
  const refused = await xdpchain('load tun0 firewall -m skb');
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('LINK_UNSUPPORTED') });
  expect((await xdpchain('doctor tun0')).stdout).toContain('no Ethernet header');
  expect((await xdpchain('load tun0 mine.o -m skb')).code).toBe(0);
});

test('a hang-up takes off what a foreground command added', async (context) => {
  const { host } = setUp(context);
  const tail = host.namespace.startXdpchain(['logger', 'tail', 'eth0']);
  await tail.waitFor('ready');
  expect([(await tail.stop('SIGHUP')).code, attached(host)]).toEqual([0, undefined]);
});

test('an object that leaves the size of a map to its loader says so, and takes one', async (context) => {
  const { xdpchain } = setUp(context);
  const object =
    compile(`struct { __uint(type, BPF_MAP_TYPE_ARRAY); __type(key, __u32); __type(value, __u64); } counts SEC(".maps");
    SEC("xdp") int unsized(struct xdp_md *ctx) { return XDP_PASS; }`);
  expect((await xdpchain(`load eth0 ${object}`)).stderr).toContain('--map-size counts=');
  expect((await xdpchain(`load eth0 ${object} --map-size counts=many`)).code).toBe(2);
  await xdpchain(`load eth0 ${object} --map-size counts=7`);
  expect(JSON.parse((await xdpchain('map list eth0 --json')).stdout).maps).toMatchObject([{ maxEntries: 7 }]);
});

test('clean removes the pins and companions of a chain that xdp-loader took off', async (context) => {
  const { rig, host, xdpchain } = setUp(context);
  const filters = async () => (await host.namespace.run('tc', ['filter', 'show', 'dev', 'eth0', 'egress'])).stdout;
  await xdpchain('load eth0 firewall --set allowReplies=true');
  expect(await host.namespace.run('xdp-loader', ['unload', 'eth0', '--all'])).toMatchObject({ code: 0 });
  expect([attached(host), await filters()]).toEqual([undefined, expect.stringContaining('firewall_flows')]);
  await expect.poll(() => xdpchain('clean').then(() => pins(rig))).toEqual([]);
  expect(await filters()).toBe('');
});
