/** Dispatcher versions, and what needs no freplace. */
import { copyFileSync, mkdirSync } from 'node:fs';
import { BpfObject, probe } from '@xdpchain/core/bpf';
import { createRig } from '@xdpchain/testing';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { installedVersion } from '../../packages/core/dist/libxdp/installed.js';
import { decodeSettings, encodeSettings } from '../../packages/core/dist/libxdp/protocol.js';
import { fixture, MEMBERS, setUp } from './support.js';

const dispatcherOf = (version) => fixture('other_version', { defines: { VERSION: version } });

/** Plain programs stand in for the components, of which a reader sees only the pins. */
async function attachDispatcher({ host, rig, chain }, version, components = []) {
  host.namespace.ip('link', 'set', host.name, 'xdpdrv', 'object', dispatcherOf(version), 'section', 'xdp');
  const folder = `${rig.bpffs}/xdp/dispatch-${host.ifindex}-${chain.status().id}`;
  mkdirSync(folder, { recursive: true });
  const loaded = await BpfObject.open(MEMBERS).load();
  for (const [slot, name] of components.entries()) loaded.program(name).pin(`${folder}/prog${slot}-prog`);
  loaded.close();
  return folder;
}

test('settings come back as they were written', () => {
  const actions = fc.subarray(['XDP_ABORTED', 'XDP_DROP', 'XDP_PASS', 'XDP_TX', 'XDP_REDIRECT']);
  const slot = fc.record({ priority: fc.integer({ min: 0, max: 2 ** 32 - 1 }), actions, frags: fc.boolean() });
  const settings = fc.record({
    version: fc.constantFrom(2, 3),
    frags: fc.boolean(),
    slots: fc.array(slot, { maxLength: 10 }),
  });
  const check = (given, isBound) => {
    const whole = { ...given, deviceBound: isBound && given.version === 3 };
    expect(decodeSettings(encodeSettings(whole), given.version)).toEqual(whole);
    expect(decodeSettings(encodeSettings(whole), 5 - given.version)).toBeUndefined();
  };
  fc.assert(fc.property(settings, fc.boolean(), check), { seed: 8 });
});

test('version 1 is listed, and removed only whole', async (context) => {
  const site = await setUp(context, {});
  await attachDispatcher(site, 1, ['alpha', 'beta_with_a_long_name']);
  expect(site.chain.status().programs).toMatchObject([
    { name: 'alpha', priority: 7, actions: ['XDP_PASS'], placement: 'freplace' },
    { name: 'beta_with_a_long_name', priority: 9, actions: ['XDP_DROP', 'XDP_PASS'] },
  ]);
  await expect(site.chain.remove('alpha')).rejects.toThrow(/version 1.*versions 2 and 3.*--all --force/);
  await site.chain.change({ remove: 'all', force: true });
  expect([site.chain.status().engine, site.list('xdp')]).toEqual([null, []]);
});

test('a newer version is shown and left alone', async (context) => {
  const site = await setUp(context, {});
  await attachDispatcher(site, 4);
  const { namespace, name } = site.host;
  const before = site.chain.status();
  expect((await namespace.xdpchain(['status', name])).stdout).toMatch(/xdp_dispatcher.*version 4.*version 3/s);
  for (const args of [
    ['load', name, MEMBERS],
    ['unload', name, '--all'],
  ]) {
    expect(await namespace.xdpchain(args)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/version 4.*version 3/),
    });
  }
  await site.clean();
  expect([site.chain.status(), site.list('xdp').length]).toEqual([before, 1]);
});

test('a dispatcher whose pins are elsewhere says so', async (context) => {
  const site = await setUp(context, {});
  await attachDispatcher(site, 1, ['alpha']);
  await expect(site.chain.load(MEMBERS)).rejects.toThrow('LIBXDP_BPFFS');
});

test('clean takes the pins of a detached dispatcher, for the interface that is named', async (context) => {
  const site = await setUp(context, {});
  const folder = await attachDispatcher(site, 1, ['alpha', 'early']);
  site.host.namespace.ip(`link set ${site.host.name} xdpdrv off`);
  expect((await site.clean({ interface: 'lo' })).pins).toEqual([]);
  expect((await site.clean({ interface: site.host.name })).pins).toEqual([folder]);
  expect(site.list('xdp')).toEqual([]);
});

test("a new dispatcher's version is the installed libxdp's", (context) => {
  const { directory } = createRig(context);
  context.onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('LIBXDP_OBJECT_PATH', directory);
  copyFileSync(dispatcherOf(3), `${directory}/xdp-dispatcher.o`);
  expect(installedVersion()).toBe(3);
  copyFileSync(dispatcherOf(4), `${directory}/xdp-dispatcher.o`);
  expect(installedVersion).toThrow(/version 4.*2 and 3.*--libxdp-version/);
});

test('asking for the engine gives it, or says that freplace is missing and changes nothing', async (context) => {
  const { chain, host, list } = await setUp(context, {});
  await chain.load(MEMBERS);
  const before = chain.status();
  const result = await host.namespace.xdpchain(['load', host.name, MEMBERS, '--engine', 'libxdp']);
  if ((await probe('freplace')).status === 'supported') {
    expect([result.code, chain.status().engine]).toEqual([0, 'libxdp']);
  } else {
    expect(result).toMatchObject({ code: 1, stderr: expect.stringMatching(/freplace.*--engine fused/) });
    expect([chain.status(), list('xdp')]).toEqual([before, []]);
  }
});
