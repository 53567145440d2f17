import { SocketAddress } from 'node:net';
import { buildArp, buildEthernet, buildFragments, buildFrame } from '@xdpchain/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readHeaders } from '../dist/events/headers.js';
import { ipv6Text } from '../dist/network.js';
import { optionsSchema } from '../dist/options.js';

const v6 = { src: '2001:db8::2', dst: '2001:db8:0:1::' };
const extensions = ['hop-by-hop', { type: 'routing', length: 24 }, { type: 'auth', length: 16 }, 'destination'];
const ports = { sport: 40000, dport: 9 };
const noPorts = { sport: null, dport: null };

test.for([
  ['UDP', buildFrame(), { proto: 'udp', src: '192.0.2.2', dst: '192.0.2.1', ...ports, vlans: [], fragment: null }],
  ['IPv4 options', buildFrame({ proto: 'tcp', ipOptions: Buffer.alloc(8, 1) }), { proto: 'tcp', ...ports }],
  ['two tags', buildFrame({ vlans: [{ id: 5, tpid: 0x88a8 }, 6] }), { vlans: [5, 6], ...ports }],
  ['extension headers', buildFrame({ ...v6, extensions, vlans: [1] }), { ...v6, proto: 'udp', ...ports }],
  ['ICMPv6', buildFrame({ ...v6, icmp: {} }), { proto: 'icmpv6', ...noPorts }],
  ['a first fragment', buildFragments({ ...v6, payload: 40 }, 16)[0], { fragment: 'first', ...ports }],
  ['a later IPv6 fragment', buildFragments({ ...v6, payload: 40 }, 16)[1], { fragment: 'later', ...noPorts }],
  ['a later IPv4 fragment', buildFragments({ payload: 40 }, 16)[1], { proto: 'udp', fragment: 'later', ...noPorts }],
  ['padding', Buffer.concat([buildFrame({ proto: 17 }), Buffer.alloc(26, 1)]), { proto: 'udp', ...noPorts }],
  ['ARP', buildArp(), { proto: 'arp', src: '192.0.2.2', dst: '192.0.2.1' }],
  ['an unknown type', buildEthernet(0x88b5, Buffer.alloc(9)), { proto: 'ether-0x88b5', src: '02:00:00:00:00:02' }],
  ['a cut IP header', buildFrame().subarray(0, 30), { proto: 'malformed', dst: '02:00:00:00:00:01' }],
])('reads %s', ([, frame, expected]) => {
  expect(readHeaders(frame)).toMatchObject(expected);
});

test('reads any damaged frame without failing', () => {
  const frames = [buildFrame({ ...v6, extensions, vlans: [1] }), buildFrame({ proto: 'tcp' }), buildArp()];
  const edits = fc.array(fc.tuple(fc.nat(120), fc.nat(255)));
  const property = fc.property(fc.constantFrom(...frames), edits, fc.nat(140), (original, changes, length) => {
    const frame = Buffer.from(original).subarray(0, length);
    for (const [at, byte] of changes) frame[at] = byte;
    expect(readHeaders(frame).proto).toMatch(/^[\w-]+$/);
  });
  fc.assert(property, { seed: 5, numRuns: 3000 });
});

test('writes IPv6 addresses as the system does', () => {
  const groups = fc.array(fc.oneof(fc.constant(0), fc.nat(0xffff)), { minLength: 8, maxLength: 8 });
  const property = fc.property(groups, (values) => {
    const { address } = new SocketAddress({ address: values.map((v) => v.toString(16)).join(':'), family: 'ipv6' });
    fc.pre(!address.includes('.'));
    expect(ipv6Text(Buffer.from(Uint16Array.from(values).buffer).swap16(), 0)).toBe(address);
  });
  fc.assert(property, { seed: 5, numRuns: 1000 });
});

test('options take the spellings that people use, and their own output', () => {
  const options = optionsSchema.parse({ verdicts: 'drop, XDP_TX', members: 'a', ringSize: '1.5 MiB', snaplen: 0 });
  expect(options).toMatchObject({
    verdicts: ['XDP_DROP', 'XDP_TX'],
    members: ['a'],
    ringSize: 2 ** 21,
    snaplen: 65535,
  });
  expect(optionsSchema.parse(JSON.parse(JSON.stringify(options)))).toEqual(options);
});

test.for([
  { verdicts: ['accept'] },
  { ringSize: 'big' },
  { ringSize: 4096 },
  { sample: 0 },
  { filtre: 'tcp' },
  { filter: 'x'.repeat(20_000) },
  { collect: 'pairs', filter: 'tcp' },
])('refuses options %#', (options) => {
  expect(optionsSchema.safeParse(options).success).toBe(false);
});
