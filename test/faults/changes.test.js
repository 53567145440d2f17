import { watch } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { configuredLink, firewall, metric, object, startServe } from '../support/configured.js';
import { startTraffic } from '../support/numbered-traffic.js';
import { expectBaseline, kernelObjects } from './baseline.js';

const KILLS = Number(process.env.FAULT_KILLS ?? 10);
const DROPS = 'member_packets_total{member="firewall",verdict="XDP_DROP",interface="eth0"}';

test('1,000 mixed changes', { timeout: 600_000 }, async (context) => {
  const link = configuredLink(context);
  link.configure([firewall()]);
  await link.apply();
  const traffic = await startTraffic(link);
  const script = join(import.meta.dirname, 'mixed-changes.js');
  const { code, stdout, stderr } = await link.namespace.run(process.execPath, [
    script,
    '1000',
    link.rig.file('list', ''),
  ]);
  expect([code, stderr]).toEqual([0, '']);
  await traffic.verify();
  const { leakedDescriptors, ...objects } = JSON.parse(stdout);
  expect(leakedDescriptors).toBe(0);
  expect(objects.programs.length).toBeGreaterThan(1000);
  await expectBaseline(link, objects);
});

/** Each round's chain differs from the last in its rules, its companions and its members. */
const roundOf = (round) => [
  firewall({ rules: [{ action: 'drop', proto: 'tcp', dport: 1000 + round }], allowReplies: round % 2 === 0 }),
  object(`round${round}`),
];

/**
 * Kills each process after one of its changes to the pins. Random delays would mostly hit the start-up of Node.js, and
 * miss the transaction.
 */
async function killAtRandom(link, start) {
  const moments = fc.sample(fc.noBias(fc.tuple(fc.integer({ min: 1, max: 4 }), fc.nat(30))), {
    seed: 1,
    numRuns: KILLS,
  });
  const members = join(
    link.rig.bpffs,
    link.pins().find((pin) => pin.endsWith('/members')),
  );
  const objects = [];
  let interrupted = 0;
  for (const [index, [events, delay]] of moments.entries()) {
    let left = events;
    let watcher;
    const reached = new Promise((resolve) => {
      watcher = watch(members, () => --left === 0 && resolve());
    });
    const command = await start(index + 1);
    await Promise.race([reached, command.done]);
    watcher.close();
    if (delay > 10) await sleep(delay - 10);
    await command.stop('SIGKILL');

    const { programs, readOnly } = await link.status();
    expect([readOnly, programs.map(({ name }) => name)]).toEqual([null, ['firewall', expect.stringMatching(/^round/)]]);
    if (link.pins().filter((pin) => /\/members\/\w+$/.test(pin)).length > programs.length) interrupted++;
    if (index % 4 === 0) objects.push(kernelObjects(link));
  }
  expect(interrupted).toBeGreaterThan(0);
  return objects;
}

test.for(['apply', 'serve'])('SIGKILL at random moments of %s', { timeout: 600_000 }, async (command, context) => {
  const link = configuredLink(context);
  link.configure(roundOf(0), { counters: true });
  await link.apply();
  const traffic = await startTraffic(link);
  const objects = await killAtRandom(link, (round) => {
    link.configure(roundOf(round), { counters: true });
    return link.namespace.startXdpchain([command, link.path]);
  });
  const serve = await startServe(link);
  const sent = await traffic.verify();
  expect(await metric(link.namespace, DROPS)).toBe(sent);
  await serve.stop();
  await expectBaseline(link, ...objects);
});
