// What a release has stored opens whole in every later one.
import { readdirSync } from 'node:fs';
import { ACTIONS, openChain } from '@xdpchain/core';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { constant } from '../support/programs.js';
import { attached, pins } from '../support/witness.js';
import { readStoredChain, restoreChain, STORED } from './stored-chain.js';
import { FRAMES, placeFlows } from './stored-scenario.js';

const releases = readdirSync(STORED);
const NAMES = ['firewall', 'port_filter', 'balancer', 'bench', 'logger'];

/** Balancers of different releases share one route during an upgrade, so they must place flows alike. */
function expectStoredVerdicts(chain, { placed }) {
  const program = chain.openProgram();
  const passed = Object.keys(FRAMES).filter((name) => ACTIONS[program.testRun(FRAMES[name]).returned] !== 'XDP_DROP');
  expect([passed, placeFlows(program)]).toEqual([['other'], placed]);
  program.close();
}

test.for(releases)('the chain in %s is read, rebuilt, upgraded and removed', async (release, context) => {
  const rig = createRig(context);
  const { host } = rig.link();
  const stored = readStoredChain(release);
  const shares = (rounds) => [1, 2, 3].map((last) => rounds * stored.placed.filter((each) => each === last).length);
  await restoreChain(stored, host);
  const chain = await openChain(host.name, { ...host.namespace.chainOptions, services: false });
  context.onTestFinished(() => chain.close());

  expect(chain.status()).toMatchObject({ engine: 'fused', readOnly: null, programs: NAMES.map((name) => ({ name })) });
  expect(chain.stats()[0].verdicts.XDP_DROP.packets).toBe(5);
  const [firewall, balancer, logger] = await Promise.all(
    ['firewall', 'balancer', 'logger'].map((name) => chain.plugin(name)),
  );
  const listing = firewall.list();
  expect(JSON.stringify(listing)).toMatch(/198\.51\.100\.7.*203\.0\.113\.0\/24.*2001:db8:bad::\/48/);
  expect(balancer.status().services[0].backends.map(({ packets }) => packets)).toEqual(shares(1));
  expect(logger.counts().matched).toBe(6);

  await chain.load(constant('XDP_PASS'));
  expectStoredVerdicts(chain, stored);

  for (const plugin of ['firewall', 'balancer', 'bench', 'logger'])
    await chain.use(plugin, undefined, { replace: true });
  expectStoredVerdicts(chain, stored);
  expect(firewall.list()).toEqual({ ...listing, entries: [{ ...listing.entries[0], packets: 3 }] });
  expect(firewall.stats().rules.find(({ name }) => name === 'telnet').dropped.packets).toBe(3);
  expect(balancer.status().services[0].backends.map(({ packets }) => packets)).toEqual(shares(3));
  const drops = chain.openMap('port_filter', 'drops');
  expect(drops.get(0)).toBe(3n);
  drops.close();

  await chain.change({ remove: 'all' });
  expect([attached(host), pins(rig)]).toEqual([undefined, []]);
});

test('a chain in a newer format is shown, left alone with both versions named, and removed by force', async (context) => {
  const rig = createRig(context);
  const { host } = rig.link();
  const stored = readStoredChain(releases[0]);
  await restoreChain({ ...stored, manifest: { ...stored.manifest, version: 999 } }, host);
  const xdpchain = (line) => host.namespace.xdpchain(line.split(' '));
  const before = [attached(host), pins(rig)];

  expect((await xdpchain('status eth0')).stdout).toMatch(/firewall.*read-only/s);
  for (const line of [`load eth0 ${constant('XDP_PASS')}`, 'unload eth0 firewall', 'unload eth0 --all']) {
    expect(await xdpchain(line)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/version 999.*version 1\b.*--force/),
    });
  }
  await xdpchain('clean');
  expect([attached(host), pins(rig)]).toEqual(before);
  expect(await xdpchain('unload eth0 --all --force')).toMatchObject({ code: 0 });
  await expect.poll(() => xdpchain('clean').then(() => [attached(host), pins(rig)])).toEqual([undefined, []]);
});
