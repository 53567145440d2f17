import { openChain } from '@xdpchain/core';
import { expect, test } from 'vitest';
import { configuredLink, firewall, object } from '../support/configured.js';
import { portProber, startTraffic } from '../support/numbered-traffic.js';

const changes = ({ interfaces }) => interfaces[0].members.map(({ change, name }) => `${change} ${name}`);
const ids = ({ programs }) => Object.fromEntries(programs.map(({ name, id }) => [name, id]));

test('makes the least change, and a second apply none', async (context) => {
  const link = configuredLink(context);
  link.configure([firewall(), object('kept'), object('moved', { priority: 60 }), object('dropped', { priority: 70 })], {
    counters: true,
  });
  expect((await link.apply('--dry-run')).changed).toBe(true);
  expect([link.attachedId(), link.pins()]).toEqual([null, []]);

  await link.apply();
  const before = await link.status();
  expect((await link.namespace.xdpchain(['apply', link.path])).stdout).toBe('eth0: no change\n');
  expect(link.attachedId()).toBe(before.id);

  const traffic = await startTraffic(link);
  link.configure([
    firewall({ rules: [{ action: 'drop', proto: 'tcp', dport: 23 }] }),
    object('kept'),
    object('moved', { priority: 20 }),
    object('added', { priority: 80 }),
  ]);
  const plan = ['replace firewall', 'update moved', 'keep kept', 'add added', 'remove dropped'];
  expect(changes(await link.apply('--dry-run'))).toEqual(plan);
  expect(link.attachedId()).toBe(before.id);
  expect(changes(await link.apply())).toEqual(plan);
  const sent = await traffic.verify();

  const { kept, moved } = ids(before);
  expect(ids(await link.status())).toMatchObject({ kept, moved });
  const chain = await openChain('eth0', link.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  expect(chain.stats()[0].verdicts.XDP_DROP.packets).toBe(sent);
});

test('notices a changed list, and keeps the old one when the new one is bad', async (context) => {
  const link = configuredLink(context);
  const passes = await portProber(link, 9);
  link.save('drop.txt', '192.0.2.1\n');
  link.configure([firewall({ blocklists: ['drop.txt'] })]);
  await link.apply();
  expect(await passes()).toBe(true);

  link.save('drop.txt', `${link.peer.ipv4}\n`);
  expect((await link.apply()).interfaces[0].members[0].differences).toEqual(['files']);
  expect(await passes()).toBe(false);

  link.save('drop.txt', '192.0.2.1\n192.0.2.999\n');
  await expect(link.apply()).rejects.toThrow(/xdpchain.yaml:\d+:\d+: interfaces.eth0.programs\[0\]: .*drop.txt.*2/);
  expect(await passes()).toBe(false);
});

test('changes every listed interface or none, and leaves the others alone', async (context) => {
  const link = configuredLink(context);
  for (let count = 0; count < 2; count++) link.rig.link({ host: link.namespace, peer: link.peer.namespace });
  const running = () => ['eth0', 'eth1', 'eth2'].map(link.attachedId);
  link.write(Object.fromEntries(['eth0', 'eth1', 'eth2'].map((name) => [name, { programs: [object('first')] }])));
  await link.apply();
  const [before, pins] = [running(), link.pins()];

  const second = { programs: [object('second')] };
  for (const [others, message] of [
    [{ eth9: second }, /: interfaces.eth9: There is no interface "eth9"/],
    [
      { eth1: { programs: [object('a'), object('b', { constants: { nonesuch: 1 } })] } },
      /eth1.programs\[1\]: .*nonesuch/,
    ],
    // It loads, and fails only when it is attached, after eth0 has been swapped.
    [{ lo: second }, /interfaces.lo: .*native mode/],
  ]) {
    link.write({ eth0: second, ...others });
    await expect(link.apply()).rejects.toThrow(message);
    expect([running(), link.pins()]).toEqual([before, pins]);
  }

  link.write({ eth0: { programs: [] }, eth1: { ...second, mode: 'skb' } });
  await link.apply();
  expect(await link.status('eth1')).toMatchObject({ mode: 'skb', programs: [{ name: 'second' }] });
  expect(running()).toEqual([null, expect.any(Number), before[2]]);
});

test('displaces a foreign program only with --force', async (context) => {
  const link = configuredLink(context);
  await link.namespace.xdpchain(['load', 'eth0', object().object], { env: { LIBXDP_SKIP_DISPATCHER: '1' } });
  link.configure([object('ours')]);
  await expect(link.apply()).rejects.toThrow(/--force/);
  expect((await link.apply('--force')).interfaces[0].differences).toEqual(['foreign']);
});
