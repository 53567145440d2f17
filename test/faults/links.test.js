import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { configuredLink, firewall, metric, startServe } from '../support/configured.js';
import { startTraffic } from '../support/numbered-traffic.js';
import { descriptorsOf, expectBaseline, expectFreed, kernelObjects } from './baseline.js';

/** A link beside eth0, to be deleted while eth0 carries traffic. */
const addSpare = (link, host = link.namespace) => link.rig.link({ name: 'spare', host });

test('an interface that is deleted and made again gets its chain back', async (context) => {
  const link = configuredLink(context);
  addSpare(link);
  const programs = [firewall({ allowReplies: true })];
  link.write({ eth0: { programs }, spare: { programs } });
  const serve = await startServe(link);
  const traffic = await startTraffic(link);
  const up = () => expect.poll(() => metric(link.namespace, 'chain_up{interface="spare"}'));
  await up().toBe(1);
  const [objects, pins] = [kernelObjects(link), link.pins().length];
  const descriptors = descriptorsOf(serve);

  let spare;
  for (let round = 1; round <= 3; round++) {
    link.namespace.ip('link delete spare');
    // In the last round it returns before serve can have noticed.
    if (round < 3) await up().toBe(0);
    spare = addSpare(link);
    await expect.poll(() => metric(link.namespace, 'repairs_total')).toBe(round);
  }
  await (await startTraffic(spare)).verify();
  await traffic.verify();
  await expect.poll(() => link.pins().length).toBe(pins);
  await expect.poll(() => descriptorsOf(serve)).toBeLessThanOrEqual(descriptors);

  await serve.stop();
  link.write({ spare: { programs: [] } });
  await link.apply();
  await expectBaseline(link, objects);
});

test('a namespace that is deleted is let go, and another of its name gets the chain', async (context) => {
  const link = configuredLink(context);
  link.configure([firewall()]);
  await link.apply();
  const traffic = await startTraffic(link);
  const pins = link.pins();

  const doomed = link.rig.namespace();
  const { peer } = addSpare(link, doomed);
  link.write({ spare: { programs: [firewall()] } });
  const serve = link.peer.namespace.startXdpchain(['serve', link.path, '--netns', doomed.name]);
  await serve.waitFor(/\bready\b/);
  const staying = kernelObjects({ ...link, rig: { bpffs: `${link.rig.bpffs}/${pins[0]}` } });
  const all = kernelObjects(link);
  const only = (kind) => all[kind].filter((id) => !staying[kind].includes(id));

  execFileSync('ip', ['netns', 'delete', doomed.name]);
  // The far end of a veth goes only when nothing holds the namespace.
  await expect.poll(() => peer.namespace.ip('-br link')).not.toContain('spare');
  await expect.poll(link.pins).toEqual(pins);
  await expectFreed({ programs: only('programs'), maps: only('maps') });

  execFileSync('ip', ['netns', 'add', doomed.name]);
  const spare = addSpare(link, doomed);
  await serve.waitFor('put back');
  await (await startTraffic(spare)).verify();
  await traffic.verify();
  expect((await serve.stop()).code).toBe(0);
});

test('clean removes the pins of a namespace that was deleted with nobody watching', async (context) => {
  const link = configuredLink(context);
  link.configure([firewall()]);
  await link.apply();
  const traffic = await startTraffic(link);
  const pins = link.pins();
  const doomed = link.rig.namespace();
  addSpare(link, doomed);
  link.write({ spare: { programs: [firewall()] } });
  await link.apply('--netns', doomed.name);
  const objects = kernelObjects(link);

  execFileSync('ip', ['netns', 'delete', doomed.name]);
  await expect.poll(() => link.json('clean').then(link.pins)).toEqual(pins);
  await traffic.verify();
  await expectBaseline(link, objects);
});
