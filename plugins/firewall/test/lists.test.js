import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import firewall from '@xdpchain/plugin-firewall';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { ipv4, sandboxed, text } from './support.js';

const failure = (code, message = /./) => ({ code, message: expect.stringMatching(message) });
const memberId = (sandbox) => sandbox.status().programs[0].id;

test('entries are added and removed in place', async (context) => {
  const { api, from, sandbox } = await sandboxed(context);
  const id = memberId(sandbox);
  const added = await api.block(['192.0.2.7', '10.0.0.9/8', '198.51.100.1-198.51.100.3', '2001:db8::/29']);
  expect(added).toEqual(['192.0.2.7', '10.0.0.0/8', '198.51.100.1', '198.51.100.2/31', '2001:db8::/29']);
  await api.allow('10.1.0.0/16');
  await api.block('10.1.2.3');
  const dropped = ['192.0.2.7', '10.255.255.255', '198.51.100.3', '2001:dbf::1'];
  const passed = ['192.0.2.8', '10.1.2.3', '198.51.100.4', '2001:dc0::1', 'a00::1'];
  expect([...dropped, ...passed].filter((source) => from(source) === 'drop')).toEqual(dropped);
  expect(api.list().entries).toContainEqual({ action: 'block', prefix: '192.0.2.7', ttl: null, packets: 1 });

  await api.unallow('10.1.0.0/16');
  await api.unblock(['10.0.0.0/8', '198.51.100.1-198.51.100.3']);
  expect(['10.1.2.3', '10.1.2.4', '198.51.100.3', '2001:db8::1'].map(from)).toEqual(['drop', 'pass', 'pass', 'drop']);
  expect(api.list().entries.map(({ prefix }) => prefix)).toEqual(['10.1.2.3', '192.0.2.7', '2001:db8::/29']);
  expect(memberId(sandbox)).toBe(id);
});

test('an expired entry stops applying, and uncovers the wider one below it', async (context) => {
  const { api, from } = await sandboxed(context);
  await api.block('10.0.0.0/8', { ttl: 3600 });
  await api.block(['10.1.0.0/16', '10.1.1.1', '192.0.2.7', '::/0'], { ttl: 0.05 });
  await api.allow('10.1.1.1', { ttl: 0.05 });
  await sleep(60);
  expect(['10.1.1.1', '192.0.2.7', '2001:db8::1'].map(from)).toEqual(['drop', 'pass', 'pass']);
  expect(api.list().entries).toEqual([
    { action: 'block', prefix: '10.0.0.0/8', ttl: expect.closeTo(3600, -2), packets: 1 },
  ]);
});

test('expired entries are freed as others come', async (context) => {
  const { api, sandbox, from } = await sandboxed(context);
  const batch = (start) => Array.from({ length: 900 }, (_, index) => ipv4(start + index));
  await api.block(batch(2 ** 24), { ttl: 0.001 });
  await sleep(5);
  await api.block(batch(2 ** 25));
  const map = sandbox.openMap('firewall', 'address_entries');
  context.onTestFinished(() => map.close());
  expect([...map.entries()]).toHaveLength(900);
  expect(from(ipv4(2 ** 25 + 899))).toBe('drop');
});

test('unblock cuts a hole in an imported list, and explains what it cannot remove', async (context) => {
  const blocklists = createRig(context).file('drop.txt', '203.0.113.0/24');
  const { api, from } = await sandboxed(context, { blocklists });
  await api.import(text('192.0.2.0/30', '192.0.2.4', '198.51.100.1'), { name: 'feed' });
  await api.block(['10.0.0.0/8', '10.0.0.1']);
  await api.unblock(['192.0.2.1', '192.0.2.3-192.0.2.4']);
  expect(api.list({ name: 'feed' }).lists[0].prefixes).toEqual(['192.0.2.0', '192.0.2.2', '198.51.100.1']);
  expect(['192.0.2.0', '192.0.2.1'].map(from)).toEqual(['drop', 'pass']);

  await expect(api.unblock('203.0.113.1')).rejects.toMatchObject(
    failure('ENTRY_NOT_FOUND', /configured list "drop.txt"/),
  );
  await expect(api.unblock(['10.0.0.1', '172.16.0.1'])).rejects.toMatchObject(
    failure('ENTRY_NOT_FOUND', /is not blocked/),
  );
  expect((await api.unblock('10.0.0.1')).remaining).toEqual([{ prefix: '10.0.0.1', by: 'the entry 10.0.0.0/8' }]);
});

test('whatever allows wins over whatever blocks, and both come before rules', async (context) => {
  const { api, from } = await sandboxed(context, { default: 'drop', rules: [{ action: 'pass', src: '10.0.0.0/8' }] });
  await api.import(text('10.0.0.1', '10.0.0.2'), { name: 'bad' });
  await api.import(text('10.0.0.3', '192.0.2.1'), { name: 'good', allow: true });
  await api.allow('10.0.0.2');
  await api.block('10.0.0.3');
  const sources = ['10.0.0.1', '10.0.0.2', '10.0.0.3', '10.0.0.4', '192.0.2.1', '192.0.2.2'];
  expect(sources.map(from)).toEqual(['drop', 'pass', 'pass', 'pass', 'pass', 'drop']);
});

test('a bad or empty file keeps the old list', async (context) => {
  const rig = createRig(context);
  const blocklists = rig.file('drop.txt', '203.0.113.1');
  const { api, from } = await sandboxed(context, { blocklists });
  const feed = { name: 'feed' };
  await api.import(text('192.0.2.1'), feed);
  await expect(api.import(text('10.0.0.1', 'oops'), feed)).rejects.toMatchObject(failure('LIST_INVALID', /line 2/));
  await expect(api.import(text('# nothing'), feed)).rejects.toMatchObject(failure('LIST_EMPTY'));
  await expect(api.import(text('Not Found'), { ...feed, skipInvalid: true })).rejects.toMatchObject(
    failure('LIST_EMPTY'),
  );
  await expect(api.import(text('10.0.0.1'), { ...feed, allow: true })).rejects.toMatchObject(failure('LIST_CONFLICT'));
  rig.file('drop.txt', '');
  await expect(api.configure({ default: 'drop' })).rejects.toMatchObject(failure('LIST_EMPTY', /drop.txt/));
  expect(['192.0.2.1', '203.0.113.1', '10.0.0.1'].map(from)).toEqual(['drop', 'drop', 'pass']);

  expect(await api.import(text('10.0.0.1', 'oops'), { ...feed, skipInvalid: true })).toMatchObject({
    entries: 1,
    skipped: 1,
  });
  expect(['192.0.2.1', '203.0.113.1', '10.0.0.1'].map(from)).toEqual(['pass', 'drop', 'drop']);
  await api.removeList('feed');
  expect(from('10.0.0.1')).toBe('pass');
  await expect(api.removeList('drop.txt')).rejects.toMatchObject(failure('LIST_CONFLICT'));
  await expect(api.removeList('feed')).rejects.toMatchObject(failure('LIST_NOT_FOUND'));
});

test('a command leaves a configured list as it is, and a later change of its file is still noticed', async (context) => {
  const rig = createRig(context);
  const blocklists = rig.file('drop.txt', '203.0.113.1');
  const { api, sandbox, from } = await sandboxed(context, { blocklists });
  rmSync(blocklists);
  await api.import(text('10.0.0.1'));
  rig.file('drop.txt', '203.0.113.2');
  await api.import(text('10.0.0.2'));
  expect(['203.0.113.1', '203.0.113.2'].map(from)).toEqual(['drop', 'pass']);
  await sandbox.change({ exactly: [{ plugin: firewall, options: { blocklists } }] });
  expect(['203.0.113.1', '203.0.113.2'].map(from)).toEqual(['pass', 'drop']);
});

test('counts, entries, imports and added rules survive new options', async (context) => {
  const dns = { action: 'drop', dport: 53 };
  const { api, sandbox, from, verdict } = await sandboxed(context, { rules: [{ action: 'drop', dport: 1 }, dns] });
  await api.block('10.0.0.1');
  await api.import(text('10.0.0.2'), { name: 'feed' });
  await api.addRule({ action: 'drop', src: '10.0.0.3' });
  const send = () => [...['10.0.0.1', '10.0.0.2', '10.0.0.3'].map(from), verdict({ dport: 53, payload: 100 })];
  send();
  verdict({ dport: 1 });

  const many = Array.from({ length: 400 }, (_, index) => ({ action: 'pass', dport: 1000 + index }));
  for (const rules of [[dns], [...many, dns]])
    await sandbox.change({ exactly: [{ plugin: firewall, options: { rules } }] });
  expect(send()).toEqual(['drop', 'drop', 'drop', 'drop']);
  const { lists, rules, reasons } = api.stats();
  const counted = [reasons.blockedEntries, ...lists, ...rules].filter(({ dropped }) => dropped.packets > 0);
  expect(counted.map(({ dropped }) => dropped.packets)).toEqual([2, 2, 2, 2]);
  expect(rules.at(-1)).toMatchObject({ number: 402, rule: 'drop dport=53', dropped: { bytes: 284 } });

  const metrics = Object.fromEntries((await sandbox.metrics()).firewall.map(({ name, samples }) => [name, samples]));
  expect(metrics.list_packets_total).toEqual([
    { labels: { list: 'feed', origin: 'command', verdict: 'XDP_DROP' }, value: 2 },
  ]);
  expect(metrics.rule_packets_total).toContainEqual({ labels: { rule: '402', verdict: 'XDP_DROP' }, value: 2 });
});
