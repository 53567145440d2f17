import { readFileSync } from 'node:fs';
import { isIP, SocketAddress } from 'node:net';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { dataFile } from '../../../test/support/inputs.js';
import { formatPrefix, parseAddress, parseRange, prefixRange, toPrefixes } from '../dist/address.js';
import { covers, rangesOf } from '../dist/lists/address-set.js';
import { parseList } from '../dist/lists/parse.js';
import { readList } from '../dist/lists/read.js';

const prefixes = ({ addresses }) =>
  [4, 6].flatMap((family) => [...rangesOf(addresses, family)].flatMap(toPrefixes).map(formatPrefix));
const parsed = (text, options) => prefixes(parseList(text, 'list', options));
const HUNDRED = ['192.0.2.0/26', '192.0.2.64/27', '192.0.2.96/30'];
const BOTH = ['192.0.2.0/24', '2001:db8::/32'];

const FORMS = {
  plain: ['# note\n\n 192.0.2.7 # seen at 10.0.0.1, twice\n2001:DB8::/32\n', ['192.0.2.7', '2001:db8::/32']],
  semicolons: ['; Feed, 2026\n198.51.100.0/24 ; REF123', ['198.51.100.0/24']],
  scores: ['192.0.2.7\t10\n192.0.2.8 3', ['192.0.2.7', '192.0.2.8']],
  'padded tabs': ['Start\tEnd\tNetblock\n198.051.100.000\t198.051.100.255\t24\t117\tNet, Inc', ['198.51.100.0/24']],
  'tabs turned to spaces': ['198.051.100.000  198.051.100.255  24  117', ['198.51.100.0/24']],
  'CSV ranges': ['192.0.2.0,192.0.2.99,"Example, Inc",http://example.com/#a', HUNDRED],
  'quoted CSV': ['"192.0.2.0", "192.0.2.99", "x"', HUNDRED],
  'semicolon CSV': ['192.0.2.0;192.0.2.99;Example, Inc', HUNDRED],
  'a spreadsheet': ['name;start;end\n"a;b";192.0.2.0;192.0.2.63\n;;\n;192.0.2.64;192.0.2.99', HUNDRED],
  'empty rows': ['start,end\n,\n192.0.2.0,192.0.2.99\n,', HUNDRED],
  'a flow log': ['src_ip,dst_ip,port\n10.0.0.7,198.51.100.1,22', ['10.0.0.7']],
  geofeed: ['ip_prefix,alpha2code,region,city,zip\n\n2001:db8::/48,US,US-TX,Town,', ['2001:db8::/48']],
  'a named column': ['seen,dst_ip,port\n2026-01-01 10:00:00,192.0.2.7,443', ['192.0.2.7']],
  P2P: ['10.0.0.0-10.0.0.9 Ex: #1, Inc; 10.1.1.1:192.0.2.0-192.0.2.99', HUNDRED],
  'P2P with odd names': ['[x] <Set>:192.0.2.0-192.0.2.63\nadd me {now}:192.0.2.64-192.0.2.99', HUNDRED],
  dashes: ['192.0.2.0 - 192.0.2.99', HUNDRED],
  masks: [
    '192.0.2.0/255.255.255.0\n10.0.0.0 255.0.0.0\n172.16.0.0\t255.240.0.0',
    ['10.0.0.0/8', '172.16.0.0/12', BOTH[0]],
  ],
  'JSON lines': ['{"cidr":"198.51.100.0/24","sblid":"REF123"}\n{"type":"metadata","records":1}', ['198.51.100.0/24']],
  AWS: [
    JSON.stringify(
      { syncToken: '1', prefixes: [{ ip_prefix: BOTH[0] }], ipv6_prefixes: [{ ipv6_prefix: BOTH[1] }] },
      null,
      2,
    ),
    BOTH,
  ],
  Google: [JSON.stringify({ prefixes: [{ ipv4Prefix: BOTH[0], scope: 'x' }, { ipv6Prefix: BOTH[1] }] }), BOTH],
  'a JSON array': [JSON.stringify(BOTH), BOTH],
  ipset: ['create s hash:net family inet\nadd s 192.0.2.0/24 timeout 5 comment "a, {b}"\nadd s6 2001:db8::/32', BOTH],
  'nft script': [
    '#!/usr/sbin/nft -f\nflush set inet t s\nadd element inet t s {\n 2001:db8::/32, # a }\n 192.0.2.0/24 }',
    BOTH,
  ],
  'nft listing': [
    'table inet t {\n set s {\n type ipv4_addr\n elements = { 192.0.2.0-192.0.2.63 timeout 1h comment "a, }",\n' +
      ' 192.0.2.64-192.0.2.99 }\n }\n chain c { tcp dport { 22, 80 } accept; }\n}',
    HUNDRED,
  ],
  'bare elements': ['elements = { 192.0.2.0/24,\n 2001:db8::/32, }', BOTH],
  overlaps: ['192.0.2.9/24\n192.0.2.7\n192.0.2.0/24\n0.0.0.0/8\n::ffff:10.0.0.1', ['0.0.0.0/8', '10.0.0.1', BOTH[0]]],
  everything: ['0.0.0.0/0\n::/0\n255.255.255.255', ['0.0.0.0/0', '::/0']],
};

describe.each(Object.entries(FORMS))('%s', (_, [text, expected]) => {
  test('reads alike however it was saved', async () => {
    const windows = `\ufeff${text.replaceAll('\n', ' \r\n')}\r\n`;
    for (const bytes of [Buffer.from(text), Buffer.from(windows), Buffer.from(windows, 'utf16le'), gzipSync(text)]) {
      expect(prefixes(await readList(bytes))).toEqual(expected);
    }
  });
});

test.each([
  ...['192.0.2', '192.0.2.256', '192.0.2.0/33', '192.0.2.0/', '1.2.3.4.5', '::/129', '1::2::3', 'example.com'],
  ...['192.0.2.9-192.0.2.1', '192.0.2.1-::1', '192.0.2.0/255.0.255.0', '192.0.2.1,192.0.2.999', '192.0.2.1:80'],
  ...['192.0.2.1 192.0.2.9', '192.0.2.1,192.0.2.5,192.0.2.9', 'add s 192.0.2.0/24 nomatch', 'add s 192.0.2.1,tcp:80'],
  ...['{"cidr":"192.0.2"}', '{"other":1}', '{"cidr":', 'a,b', '192.0.2.1 oops'],
])('rejects %s with its line, or skips it', (bad) => {
  const text = `10.0.0.1\n\n${bad}\n10.0.0.3`;
  expect(() => parsed(text)).toThrow(/^list, line 3: /);
  const list = parseList(text, 'list', { skipInvalid: true });
  expect([prefixes(list), list.skipped, list.skippedLines]).toEqual([['10.0.0.1', '10.0.0.3'], 1, [3]]);
});

test('refuses a table whose ranges do not end in the column after their start', () => {
  expect(() => parsed('start_ip,name,end_ip\n192.0.2.0,x,192.0.2.99')).toThrow(/line 1: /);
});

test('locates a bad entry in JSON and in nftables', () => {
  expect(() => parsed('{"prefixes": [\n{"ip_prefix": "10.0.0.0/8"},\n{"ip_prefix": "bad"}]}')).toThrow(/line 3: "bad"/);
  expect(() => parsed('add element ip t s { 10.0.0.1 }\ndelete element ip t s { 10.0.0.1 }')).toThrow(/line 2: /);
  expect(() => parsed('add element ip t s {\n10.0.0.1,\nbad }')).toThrow(/line 3: "bad"/);
});

test.each([
  ['a web page', '<!DOCTYPE html>\n<p>\n192.0.2.1\n</p>', /web page/],
  ['cut JSON', '{"prefixes": [\n{"ip_prefix": "10.0.0.0/8"},', /cut short/],
  ['cut nftables', 'add element ip t s {\n10.0.0.1,\n10.0.0.2', /line 1: .*cut short/],
  ['a cut prefix', '10.0.0.0/8\n198.51.100.0/2', /cut short/],
  ['cut gzip', gzipSync('10.0.0.1\n'.repeat(99)).subarray(0, 20), /cut short/],
  ['deep JSON', `${'['.repeat(5000)}${']'.repeat(5000)}`, /limit of 32/],
  ['endless junk', 'x\n'.repeat(100_001), /more than 100000/],
])('refuses %s even when told to skip', async (_, content, message) => {
  await expect(readList(Buffer.from(content), { skipInvalid: true })).rejects.toThrow(message);
});

test('quotes a bad line without its terminal codes', () => {
  expect(() => parsed('10.0.0.1\n\x1b[2Jx')).toThrow('"\\x1b[2Jx"');
});

test.for([
  ['plain-ipsum-level3.txt', (line) => line],
  ['de-ipv6-aggregated.txt', (line) => line],
  ['amazon-aws.p2p', (line) => line.split(':').at(-1)],
  ['ipcat-datacenters.csv', (line) => line.split(',').slice(0, 2).join('-')],
])('holds every line of %s', async ([name, entryOf], context) => {
  const path = dataFile(context, `lists/${name}`);
  const lines = readFileSync(path, 'latin1')
    .split(/\r?\n/)
    .filter((line) => /^[^#]/.test(line));
  const list = await readList(path);
  expect(lines.filter((line) => !covers(list.addresses, parseRange(entryOf(line))))).toEqual([]);
  expect(prefixes(list)).toEqual(parsed(lines.map(entryOf).join('\n')));
});

describe('fuzzing', () => {
  const runs = { seed: 1, numRuns: 3000 };

  test('a damaged file gives a list or a LIST_INVALID', () => {
    const junk = fc.string({ unit: fc.constantFrom(...'0129af.:/-,;#{}[]"\t\n =x'), maxLength: 4 });
    const damage = fc.array(fc.tuple(fc.nat(), fc.nat(5), junk), { maxLength: 4 });
    const property = fc.property(
      fc.constantFrom(...Object.values(FORMS)),
      damage,
      fc.boolean(),
      ([form], edits, skipInvalid) => {
        const text = edits.reduce(
          (old, [at, cut, added]) =>
            old
              .split('')
              .toSpliced(at % (old.length + 1), cut, added)
              .join(''),
          form,
        );
        let result;
        try {
          result = parsed(text, { skipInvalid });
        } catch (error) {
          return error.code === 'LIST_INVALID';
        }
        expect(parsed(result.join('\n'))).toEqual(result);
      },
    );
    fc.assert(property, runs);
  });

  test('the fast path for IPv4 agrees with the general one', () => {
    const number = fc.constantFrom('', '0', '7', '007', '0007', '32', '33', '128', '255', '256');
    const lines = fc.tuple(fc.array(number, { minLength: 3, maxLength: 5 }), fc.array(number, { maxLength: 2 }));
    const property = fc.property(lines, ([octets, lengths]) => {
      const line = [octets.join('.'), ...lengths].join('/');
      expect(parsed(line, { skipInvalid: true })).toEqual(parsed(` ${line}`, { skipInvalid: true }));
    });
    fc.assert(property, runs);
  });

  test('IPv6 text is read and written as Node.js does', () => {
    const groups = fc.array(fc.constantFrom('', '0', '0', '1', 'db8', 'FFF0', '12345', 'g'), {
      minLength: 3,
      maxLength: 9,
    });
    const property = fc.property(
      fc.oneof(
        fc.ipV6(),
        groups.map((list) => list.join(':')),
      ),
      (text) => {
        const address = parseAddress(text)?.first;
        expect(address !== undefined).toBe(isIP(text) === 6);
        if (!(address >= 1n << 48n)) return;
        expect(formatPrefix({ family: 6, address, length: 128 })).toBe(
          new SocketAddress({ address: text, family: 'ipv6' }).address,
        );
      },
    );
    fc.assert(property, runs);
  });

  test("a range's prefixes tile it exactly", () => {
    const address = fc.bigInt(0n, 2n ** 128n - 1n);
    const property = fc.property(address, address, (a, b) => {
      const [first, last] = a < b ? [a, b] : [b, a];
      const tiles = toPrefixes({ family: 6, first, last }).map(prefixRange);
      expect([...tiles.map((tile) => tile.first), last + 1n]).toEqual([first, ...tiles.map((tile) => tile.last + 1n)]);
    });
    fc.assert(property, { ...runs, numRuns: 100 });
  });
});
