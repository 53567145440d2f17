// The kernel's verdicts on translated filters, against libpcap's own as tcpdump gives them.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readCapture } from '@xdpchain/core';
import { BpfObject, possibleCpus } from '@xdpchain/core/bpf';
import { buildArp, buildFragments, buildFrame } from '@xdpchain/testing';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { dataFile } from '../../../test/support/inputs.js';
import { readCounts } from '../dist/events/counts.js';
import { checkFilter, objectWithFilter } from '../dist/filter/slot.js';
import { lines } from './support.js';

const folder = mkdtempSync(join(tmpdir(), 'logger-filter-'));
afterAll(() => rmSync(folder, { recursive: true }));

/** Writes a pcap file in which each frame's time is its index. */
function corpus(name, frames) {
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);
  const records = frames.flatMap((frame, index) => [words(index, 0, frame.length, frame.length), frame]);
  const file = join(folder, name);
  writeFileSync(file, Buffer.concat([words(0xa1b2c3d4, 0x40002, 0, 0, 262144, 1), ...records]));
  return { file, frames };
}

/** The indexes of the frames that match, or null if libpcap refuses the expression. */
function libpcapMatches({ file }, expression) {
  const args = ['-nn', '-q', '-tt', '-r', file, '--', expression];
  const { status, stdout } = spawnSync('tcpdump', args, { encoding: 'utf8', maxBuffer: 2 ** 26 });
  return status === 0 ? lines(stdout).flatMap((line) => (/^\d+\.0{6} /.test(line) ? parseInt(line, 10) : [])) : null;
}

async function kernelMatches({ frames }, expression) {
  const loaded = await BpfObject.open(await objectWithFilter(expression)).load({
    programs: { logger: {} },
    mapSizes: { drafts: possibleCpus() },
  });
  try {
    let before = 0;
    return frames.flatMap((frame, index) => {
      loaded.program('logger').testRun(frame);
      const { matched } = readCounts(loaded.map('tallies'));
      const found = matched > before ? index : [];
      before = matched;
      return found;
    });
  } finally {
    loaded.close();
  }
}

const noise = (length) => Buffer.from(Array.from({ length }, (_, index) => (index * 37 + length) % 251));
const whole = [
  buildArp(),
  buildFrame({ dport: 53 }),
  buildFrame({ dport: 53, ipOptions: Buffer.alloc(12, 1), payload: noise(30) }),
  buildFrame({ dport: 443, tcp: { flags: ['syn', 'ack'] }, payload: 'GET /' }),
  buildFrame({ src: '2001:db8::2', dport: 443, proto: 'tcp' }),
  buildFrame({ src: '2001:db8::2', proto: 'tcp', extensions: ['hop-by-hop', { type: 'destination', length: 24 }] }),
  buildFrame({ vlans: [7], dport: 53, payload: noise(90) }),
  buildFrame({ vlans: [{ id: 200, tpid: 0x88a8 }, 2001], icmp: {} }),
  buildFrame({ src: '198.51.100.7', icmp: {}, payload: noise(1400) }),
  buildFrame({ dport: 53, payload: noise(9000) }),
  ...buildFragments({ dport: 53, payload: noise(100) }, 48),
];
const built = corpus('built.pcap', [...whole, ...[14, 23, 35, 37, 38].map((length) => whole[3].subarray(0, length))]);

const manyPorts = Array.from({ length: 100 }, (_, index) => `port ${index * 3 + 20}`).join(' or ');
const EXPRESSIONS = [
  'ip',
  'ip6 or arp',
  'port 53',
  'not udp port 53',
  'tcp portrange 20-500',
  'sctp or icmp',
  'src net 192.0.2.0/24 or dst net 10.0.0.0/8',
  'net 2001::/16 or ip6 multicast',
  'vlan and udp',
  'vlan 200 and vlan 2001',
  'ether broadcast or ether src 02:00:00:00:00:02',
  'tcp[tcpflags] & (tcp-syn|tcp-fin) != 0',
  'icmp[icmptype] == icmp-echo',
  'ip[6:2] & 0x1fff != 0',
  'ip[0] & 0xf > 5',
  'tcp and (ip[2:2] - ((ip[0] & 0xf) << 2) - ((tcp[12] & 0xf0) >> 2)) != 0',
  'tcp[((tcp[12] & 0xf0) >> 2):4] = 0x47455420',
  'greater 1000 or less 42',
  'len - 14 = ip[2:2]',
  'udp[6000:4] > 1',
  'ether[len - 1] > 100',
  'ether[3518:4] > 0 or ether[70000] = 0',
  'ip6 protochain 6',
  'ip protochain 17',
  manyPorts,
];

test.for(EXPRESSIONS.map((expression) => [expression.slice(0, 70), expression]))('%s', async ([, expression]) => {
  const expected = libpcapMatches(built, expression);
  expect(expected.length).toBeGreaterThan(0);
  expect(await kernelMatches(built, expression)).toEqual(expected);
});

test('agrees with libpcap on public captures', async (context) => {
  const captures = dataFile(context, 'captures');
  const frames = [];
  for (const name of readdirSync(captures)) {
    for await (const { frame } of readCapture(join(captures, name))) {
      if (frame?.length >= 14) frames.push(Buffer.from(frame.subarray(0, 60_000)));
    }
  }
  expect(frames.length).toBeGreaterThan(800);
  const all = corpus('public.pcap', frames);
  for (const expression of EXPRESSIONS) {
    expect(await kernelMatches(all, expression), expression).toEqual(libpcapMatches(all, expression));
  }
});

test('agrees with libpcap on random expressions', async () => {
  const { test: expression } = fc.letrec((tie) => ({
    load: fc
      .tuple(fc.constantFrom('ether', 'ip', 'udp', 'tcp'), tie('value'), fc.constantFrom(1, 2, 4))
      .map(([layer, offset, size]) => `${layer}[${offset}:${size}]`),
    value: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(fc.nat(40), fc.constantFrom('len', 'ether[13]', 'ether[23]', 5000, 0x80000000, 0xffffffff)),
      tie('load'),
      fc
        .tuple(tie('value'), fc.constantFrom(...'+ - * / % & | ^ << >>'.split(' ')), tie('value'))
        .map((parts) => `(${parts.join(' ')})`),
      tie('value').map((value) => `(-${value})`),
    ),
    test: fc.oneof(
      { maxDepth: 2 },
      fc.tuple(tie('value'), fc.constantFrom('=', '!=', '<', '<=', '>', '>='), tie('value')).map((p) => p.join(' ')),
      fc.tuple(tie('test'), fc.constantFrom('and', 'or', 'and not'), tie('test')).map((p) => `(${p.join(' ')})`),
    ),
  }));
  const agrees = async (text) => {
    const expected = libpcapMatches(built, text);
    fc.pre(expected !== null);
    expect(await kernelMatches(built, text)).toEqual(expected);
  };
  await fc.assert(fc.asyncProperty(expression, agrees), { seed: 5, numRuns: 100 });
});

test.for([
  ['port', /syntax error/],
  ['outbound', /arriving packets only|not supported/],
  [Array.from({ length: 600 }, (_, index) => `ether[${index}:2] = ${index}`).join(' or '), /more than 8192/],
])('refuses filter %#', async ([expression, message]) => {
  await expect(checkFilter(expression)).rejects.toThrow(message);
});
