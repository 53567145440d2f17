import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readConfiguration } from '@xdpchain/core';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { passObject, UNRULY_PLUGIN } from '../support/configured.js';

const folder = mkdtempSync(join(tmpdir(), 'xdpchain-read-'));
afterAll(() => rmSync(folder, { recursive: true }));
writeFileSync(join(folder, 'mine.o'), readFileSync(passObject()));
writeFileSync(join(folder, 'drop.txt'), '192.0.2.1\n');

function read(content) {
  writeFileSync(join(folder, 'c.yaml'), content);
  return readConfiguration(join(folder, 'c.yaml'));
}

const problems = (content) =>
  read(content).then(
    () => [],
    (error) => error.message.replaceAll(`${folder}/`, '').split('\n'),
  );

const SAMPLE = `version: 1
interfaces:
  eth0:
    mode: native
    counters: true
    programs:
      - plugin: firewall
        options:
          blocklists: [drop.txt]
          allowReplies: true
          rules: [{ action: limit, rate: 0.5 }]
      - object: ./mine.o
        priority: 60
        actions: [XDP_PASS, XDP_DROP]
`;

test('gives members with absolute paths, and the files that they name', async () => {
  const { interfaces, files } = await read(SAMPLE);
  expect(files).toEqual([join(folder, 'drop.txt'), join(folder, 'mine.o')]);
  expect(interfaces).toMatchObject([{ name: 'eth0', mode: 'native', engine: undefined, counters: true }]);
  expect(interfaces[0].members[1]).toEqual({ object: files[1], priority: 60, actions: ['XDP_PASS', 'XDP_DROP'] });
});

test.each([
  ['JSON', JSON.stringify(parse(SAMPLE), null, '\t')],
  ['UTF-16 with CRLF', Buffer.from(`\ufeff${SAMPLE.replaceAll('\n', ' \r\n')}`, 'utf16le')],
  ['a Latin-1 comment', Buffer.from(`---\n# Büro\n${SAMPLE}---\n`, 'latin1')],
  ['other spellings', SAMPLE.replace('native', '" Native"').replace('true', 'yes').replace('60', '"60"')],
  ['quoted options', SAMPLE.replace('Replies: true', 'Replies: "On"').replace('0.5', '"0.5"')],
  ['no-break spaces', SAMPLE.replaceAll(' ', '\u00a0').replaceAll(/\{\u00a0|\u00a0\}/g, (gap) => gap.trim())],
  ['actions as on the command line', SAMPLE.replace('[XDP_PASS, XDP_DROP]', 'pass, xdp_drop')],
])('reads %s alike', async (_name, content) => {
  const expected = (await read(SAMPLE)).interfaces;
  expect((await read(content)).interfaces).toEqual(expected);
});

test('gives the file, line and key of every problem at once', async () => {
  const found = await problems(`version: 1
interface: {}
interfaces:
  eth0:
    mode: fast
    programs:
      - plugin: firewall
        prio: 1
        options:
          rules:
            - { action: drop, proto: udp, dport: 53 }
            - { action: drop, src: 192.0.2.300 }
      - object: gone.o
      - plugin: nonesuch
      - firewall
      - { object: mine.o, priority: -1 }
  eth1:
    programs:
      - { plugin: firewall, options: { blocklists: [drop.txt, gone.txt] } }
      - plugin: firewall
      - { plugin: ${UNRULY_PLUGIN}, options: { lable: x } }
  eth2:
    mode: skb
`);
  const expected = [
    /^c.yaml:2:1: interface: unknown key; did you mean "interfaces"\?$/,
    /^c.yaml:5:5: interfaces.eth0.mode: expected native, skb, hw, unspecified, not "fast"$/,
    /^c.yaml:8:9: interfaces.eth0.programs\[0\].prio: unknown key; the keys here are plugin, name, priority/,
    /^c.yaml:12:31: interfaces.eth0.programs\[0\].options.rules\[1\].src.*192\.0\.2\.300/,
    /^c.yaml:13:9: .*object: cannot read gone.o: no such file/,
    /^c.yaml:14:9: .*plugin: There is no plugin "nonesuch"/,
    /^c.yaml:15:9: .*\[3\]: needs either "plugin: NAME" or "object: FILE"/,
    /^c.yaml:16:27: .*priority: expected number to be >=0/,
    /^c.yaml:19:63: .*blocklists\[1\]: cannot read gone.txt/,
    /^c.yaml:20:9: .*plugin: repeats line 19/,
    /^c.yaml:21:\d+: .*options.lable: unknown key; the keys here are label, journal/,
    /^c.yaml:22:3: interfaces.eth2.programs: this key is required/,
  ];
  expect(found).toEqual(expected.map((pattern) => expect.stringMatching(pattern)));
});

test.each([
  ['', 'c.yaml:1:1: the file is empty'],
  ['<html>Not found</html>', 'expected a mapping'],
  ['version: 2\nchains: {}', 'c.yaml:1:1: version: this release reads version 1, not 2'],
  ['interfaces:\n  eth0:\n    programs:\n', 'c.yaml:3:5: interfaces.eth0.programs: expected a list, not nothing'],
  ['#'.repeat(5 << 20), 'larger than the limit of 4 MiB'],
])('refuses case %# with one line', async (content, message) => {
  expect(await problems(content)).toEqual([expect.stringContaining(message)]);
});
