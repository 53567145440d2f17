import { spawnSync } from 'node:child_process';
import * as testing from '@xdpchain/testing';
import { expect, test } from 'vitest';

const { addressBytes, buildArp, buildFragments, buildFrame, buildPacket, checksum } = testing;

/** What tcpdump makes of the frames; it checks their lengths and checksums. */
function dissect(...frames) {
  const numbers = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const records = frames.flatMap((frame) => [numbers(0, 0, frame.length, frame.length), frame]);
  const input = Buffer.concat([numbers(0xa1b2c3d4, 0x40002, 0, 0, 65535, 1), ...records]);
  const text = spawnSync('tcpdump', ['-tenvv', '-r', '-'], { input, encoding: 'utf8' }).stdout;
  expect(text).not.toMatch(/bad|wrong|incorrect|invalid|truncated|\[\|/);
  return text;
}

const src = '2001:db8::7';

test.for([
  [{ payload: 'odd' }, /192.0.2.2.40000 > 192.0.2.1.9: \[udp sum ok\] UDP, length 3/],
  [{ vlans: [{ id: 5, tpid: 0x88a8 }, 7] }, /QinQ.*vlan 5.*vlan 7/],
  [{ ipOptions: Buffer.from([1, 1]), ttl: 3, dontFragment: true }, /ttl 3.*\[DF\].*options \(NOP,NOP,EOL\)/],
  [{ tcp: { flags: ['syn', 'ack'], options: Buffer.from([2, 4, 5, 180]) } }, /\[S\.\].*\(correct\).*mss 1460/],
  [{ proto: 'icmp', payload: 9 }, /ICMP echo request/],
  [{ proto: 4, payload: buildPacket({ dst: '10.0.0.1' }) }, /IPIP.*10.0.0.1.9: \[udp sum ok\]/s],
  [{ src, proto: 'icmp' }, /icmp6 sum ok.*echo request/],
  [{ src, proto: 'tcp', extensions: ['hop-by-hop', { type: 'destination', length: 24 }] }, /HBH.*DSTOPT.*\(correct\)/],
  [{ src, extensions: [{ type: 'auth', length: 24 }] }, /AH.*udp sum ok/],
])('tcpdump reads frame %#', ([spec, expected]) => {
  expect(dissect(buildFrame(spec))).toMatch(expected);
});

test('tcpdump reads ARP and fragments', () => {
  expect(dissect(buildArp(), buildArp({ operation: 'reply' }))).toMatch(/who-has 192.0.2.1 tell 192.0.2.2.*is-at/s);
  expect(dissect(...buildFragments({ payload: 40 }, 32))).toMatch(/offset 0, flags \[\+\].*offset 32, flags \[none\]/s);
  expect(dissect(...buildFragments({ src, payload: 40 }, 32))).toMatch(/frag \(0x0*1:0\|32\).*frag \(0x0*1:32\|16\)/s);
});

test('reads addresses and sums bytes', () => {
  expect(addressBytes('::ffff:1.2.3.4').toString('hex')).toBe('00000000000000000000ffff01020304');
  expect(addressBytes('1::').toString('hex')).toBe('0001'.padEnd(32, '0'));
  expect(() => addressBytes('1.2.3')).toThrow('neither');
  expect(checksum(Buffer.from('0001f203f4f5f6f7', 'hex'))).toBe(0x220d);
});
