import { availableParallelism } from 'node:os';
import { onCpu, probe } from '@xdpchain/core/bpf';
import { buildArp, buildEthernet, buildFrame } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { ipv4, sandboxed } from './support.js';

const V6 = { src: '2001:db8::2', dst: '2001:db8::1' };
const icmpv6 = (type, more) => ({ ...V6, proto: 'icmp', icmp: { type }, payload: 16, ...more });
const ESSENTIALS = [
  buildArp({}),
  { proto: 'icmp', icmp: { type: 3, code: 4 } },
  ...[2, 134, 135, 136].map((type) => icmpv6(type)),
];
const all = (verdict, items) => items.map(() => verdict);

test.for([
  ['192.0.2.0/24', '192.0.2.10', '192.0.2.11'],
  ['2001:db8::/64', '2001:db8::10', '2001:db8::11'],
])('excepts one address and port from %s', async ([network, server, other], context) => {
  const rules = [
    { action: 'pass', dst: server, proto: 'udp', dport: 53 },
    { action: 'drop', dst: network, proto: 'udp' },
  ];
  const { verdict } = await sandboxed(context, { rules });
  const frames = [{ dst: server }, { dst: server, dport: 54 }, { dst: other }, { dst: other, proto: 'tcp' }];
  expect(frames.map((frame) => verdict({ dport: 53, ...frame }))).toEqual(['pass', 'drop', 'drop', 'pass']);
});

test('sees through two VLAN tags, and takes a third for malformed', async (context) => {
  const { api, verdict } = await sandboxed(context, { rules: [{ action: 'drop', vlan: 100 }] });
  await api.block('10.0.0.1');
  const taggings = [[], [5], [{ id: 5, tpid: 0x88a8 }, 6]];
  expect(taggings.map((vlans) => verdict({ src: '10.0.0.1', vlans }))).toEqual(all('drop', taggings));
  expect([...taggings, [5, 100]].map((vlans) => verdict({ vlans }))).toEqual(['pass', 'pass', 'pass', 'pass']);
  expect([[100], [100, 5], [1, 2, 3]].map((vlans) => verdict({ vlans }))).toEqual(['drop', 'drop', 'drop']);
  expect(api.stats().reasons.malformed.dropped.packets).toBe(1);
});

test('finds ports behind options and extension headers, and never in payload', async (context) => {
  const { api, verdict } = await sandboxed(context, { rules: [{ action: 'drop', proto: 'udp', dport: 53 }] });
  const behind = [
    { ipOptions: Buffer.alloc(40, 1) },
    { fragment: { more: true }, payload: 8 },
    { ...V6, fragment: { more: true }, payload: 8 },
    {
      ...V6,
      extensions: ['hop-by-hop', { type: 'destination', length: 2048 }, 'routing', { type: 'auth', length: 24 }],
    },
  ];
  expect(behind.map((frame) => verdict({ ...frame, dport: 53 }))).toEqual(all('drop', behind));
  expect(behind.map((frame) => verdict({ ...frame, dport: 54 }))).toEqual(all('pass', behind));

  const lookalike = Buffer.from('0035003500080000', 'hex');
  const later = [{}, V6].map((addresses) => ({ ...addresses, fragment: { offset: 8 }, payload: lookalike }));
  const edited = (offset, value) => buildFrame().fill(value, offset, offset + 1);
  const malformed = [
    buildFrame().subarray(0, 30),
    buildFrame().subarray(0, 38),
    buildFrame({ ...V6, extensions: [{ type: 'destination', length: 64 }] }).subarray(0, 70),
    buildFrame({ ...V6, extensions: Array(7).fill('destination') }),
    buildFrame({ proto: 'tcp' }).fill(0x40, 46, 47),
    edited(14, 0x44),
    edited(14, 0x65),
    // The IP length ends before the UDP header, which is then only padding.
    edited(17, 20),
  ];
  expect([...later, ...malformed].map(verdict)).toEqual([...all('pass', later), ...all('drop', malformed)]);
  await api.configure({ fragments: 'drop', malformed: 'pass' });
  expect([...later, ...malformed].map(verdict)).toEqual([...all('drop', later), ...all('pass', malformed)]);
  const both = (packets) => ({ passed: { packets }, dropped: { packets } });
  expect(api.stats().reasons).toMatchObject({ fragments: both(2), malformed: both(malformed.length) });
});

test('counts the whole of a frame in several buffers', async (context) => {
  const { api, verdict } = await sandboxed(context, { rules: [{ action: 'drop', dport: 9 }] });
  expect(verdict({ payload: 8958 })).toBe('drop');
  expect(api.stats().total.dropped).toEqual({ packets: 1, bytes: 9000 });
});

test.for([
  ['the default', { default: 'drop', rules: [{ action: 'pass', proto: 'tcp' }] }],
  ['a last rule', { rules: [{ action: 'pass', proto: 'tcp' }, { action: 'drop' }] }],
])('"only TCP" by %s keeps the link working', async ([, options], context) => {
  const { verdict } = await sandboxed(context, options);
  const others = [
    {},
    { proto: 'icmp' },
    { proto: 'icmp', icmp: { type: 3 } },
    icmpv6(128),
    buildEthernet(0x88cc, Buffer.alloc(46)),
  ];
  expect([{ proto: 'tcp' }, ...ESSENTIALS].map(verdict)).toEqual(['pass', ...all('pass', ESSENTIALS)]);
  expect(others.map(verdict)).toEqual(all('drop', others));
});

test('a rule that names them drops ARP, neighbour discovery and path-MTU errors', async (context) => {
  const { api, verdict } = await sandboxed(context, { rules: [{ action: 'drop', proto: ['ARP', 'icmp', 'icmpv6'] }] });
  expect(ESSENTIALS.map(verdict)).toEqual(all('drop', ESSENTIALS));
  const rules = [
    { action: 'drop', icmpType: 'packet-too-big' },
    { action: 'drop', icmpType: 'neighbour-solicitation', dst: '2001:db8::9' },
    { action: 'drop', ethertype: ['lldp', 'arp'], srcMac: '02-00-00-00-00-AA' },
  ];
  await api.configure({ rules });
  expect(ESSENTIALS.map(verdict)).toEqual(['pass', 'drop', 'drop', 'pass', 'pass', 'pass']);
  expect(verdict(icmpv6(135, { payload: Buffer.from('20010db8'.padEnd(31, '0').concat('9'), 'hex') }))).toBe('drop');
  const fromCard = (type) => verdict(buildEthernet(type, Buffer.alloc(46), { srcMac: '02:00:00:00:00:aa' }));
  expect([0x88cc, 0x0806, 0x8809].map(fromCard)).toEqual(['drop', 'drop', 'pass']);
});

test('a bogon list leaves neighbour discovery on the link alone', async (context) => {
  const { api, verdict } = await sandboxed(context);
  await api.block('fe80::/10');
  const frames = [
    [134, 255],
    [134, 254],
    [128, 255],
  ].map(([type, ttl]) => icmpv6(type, { src: 'fe80::1', ttl }));
  expect(frames.map(verdict)).toEqual(['pass', 'drop', 'drop']);
});

/** How many of `count` frames pass, and the most that a rate may let through in the time that they took. */
function flood(count, send) {
  const start = performance.now();
  let passed = 0;
  for (let index = 0; index < count; index++) if (send(index) === 'pass') passed++;
  const seconds = (performance.now() - start) / 1000;
  return { passed, most: (rate) => rate * (1 + seconds) + 1 };
}

test('limits hold for more sources than the table has room for', async (context) => {
  const rules = [{ action: 'limit', perSource: 100, rate: 1000 }];
  const { api, sandbox, from } = await sandboxed(context, { maxSources: 1024, rules });
  const { passed, most } = flood(5000, (index) => from(ipv4(2 ** 24 + index)));
  expect(passed).toBeGreaterThanOrEqual(1000);
  expect(passed).toBeLessThanOrEqual(most(1000));
  expect(api.stats().rules[0]).toMatchObject({ passed: { packets: passed }, dropped: { packets: 5000 - passed } });
  const table = sandbox.openMap('firewall', 'source_buckets');
  context.onTestFinished(() => table.close());
  expect(table.info.maxEntries).toBe(1024);
});

test("a source has one budget on all CPUs, and spends no one else's", async (context) => {
  const { from } = await sandboxed(context, { rules: [{ action: 'limit', perSource: 100, rate: 1000 }] });
  const { passed, most } = flood(1500, (index) =>
    onCpu(index % Math.min(2, availableParallelism()), () => from('10.0.0.1')),
  );
  expect(passed).toBeGreaterThanOrEqual(100);
  expect(passed).toBeLessThanOrEqual(most(100));
  expect(flood(100, () => from('10.0.0.2')).passed).toBe(100);
});

test('a budget survives changes, refills, and may be shared by an IPv6 network', async (context) => {
  const slow = { action: 'limit', src: '::/0', perSource: 0.01, sourceBurst: 2 };
  const { api, from } = await sandboxed(context, { ipv6SourcePrefix: 60, rules: [slow] });
  expect(['2001:db8::1', '2001:db8:0:f::2', '2001:db8::3', '2001:db8:0:10::1'].map(from)).toEqual([
    'pass',
    'pass',
    'drop',
    'pass',
  ]);
  await api.configure({ maxSources: 2048, rules: [{ action: 'limit', src: '10.0.0.0/8', rate: 20, burst: 1 }, slow] });
  expect(['2001:db8::1', '10.0.0.1'].map(from)).toEqual(['drop', 'pass']);
  await expect.poll(() => from('10.0.0.1')).toBe('pass');
});

test.for(['rate', 'perSource'])('a debt run up under a slow %s does not outlive it', async (setting, context) => {
  const limited = (rate) => ({ rules: [{ name: 'ssh', action: 'limit', [setting]: rate }] });
  const { api, from } = await sandboxed(context, limited(0.01));
  expect(['10.0.0.1', '10.0.0.1'].map(from)).toEqual(['pass', 'drop']);
  await api.configure(limited(1000));
  expect(flood(100, () => from('10.0.0.1')).passed).toBe(100);
});

test('mark rules load only where the kernel has metadata', async (context) => {
  const { api } = await sandboxed(context);
  const outcome = await api.addRule({ action: 'mark', mark: 7 }).catch(({ code }) => code);
  expect(outcome).toBe((await probe('metadata')).status === 'supported' ? 1 : 'MARK_UNSUPPORTED');
});

test('added rules come first, in their own order', async (context) => {
  const { api, verdict } = await sandboxed(context, { rules: [{ action: 'pass', dport: 80 }] });
  await api.addRule({ action: 'drop', dport: 80, name: 'no-web' });
  expect(verdict({ dport: 80 })).toBe('drop');
  await api.addRule({ action: 'pass', src: '10.0.0.1' }, { at: 1 });
  expect(verdict({ dport: 80, src: '10.0.0.1' })).toBe('pass');
  await expect(api.addRule({ action: 'pass', name: 'no-web' })).rejects.toThrow(/two rules are named/);
  await expect(api.removeRule(3)).rejects.toThrow(/comes from the options/);
  await api.removeRule('no-web');
  expect(verdict({ dport: 80 })).toBe('pass');
});

test('a rule that cannot mean what it says is refused', async (context) => {
  const { api } = await sandboxed(context);
  for (const [rule, message] of [
    [{ dport: 65536 }, /dport.*"65536" is not a port/],
    [{ dport: '90-80' }, /not a port/],
    [{ dport: [] }, /empty list/],
    [{ src: 'example.com' }, /not an address/],
    [{ proto: 'constructor' }, /one of arp/],
    [{ tcpFlags: 'syn !syn' }, /flags such as/],
    [{ proto: 'icmp', dport: 80 }, /no packet can match/],
    [{ src: '10.0.0.1', dst: '::1' }, /IPv4 and the other IPv6/],
    [{ action: 'limit' }, /needs rate/],
    [{ rate: 5 }, /go with the action limit/],
    [{ action: 'mark' }, /mark value/],
    [{ port: 80 }, /port/],
  ]) {
    await expect(api.configure({ rules: [{ action: 'drop', ...rule }] })).rejects.toThrow(message);
  }
  expect(api.list().rules).toEqual([]);
});
