import { readdirSync } from 'node:fs';
import { needs } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { configuredLink, object } from '../support/configured.js';
import { portProber } from '../support/numbered-traffic.js';

test.for(['fused', 'libxdp'])('a revert brings back a working %s chain and its pins', async (engine, context) => {
  if (engine === 'libxdp') await needs(context, 'freplace');
  const link = configuredLink(context);
  const passes = await portProber(link, 9);
  const snapshot = async () => [await link.status(), readdirSync(link.rig.bpffs, { recursive: true }).sort()];
  link.configure([object('dropper', { constants: { verdict: 1 } })], { engine });
  await link.apply();
  const before = await snapshot();

  link.configure([object('passer')]);
  await link.apply('--confirm-within', '600');
  await expect.poll(passes).toBe(true);
  await link.json('confirm', '--revert');
  expect(await passes()).toBe(false);
  expect(await snapshot()).toEqual(before);
});
