import { readFileSync } from 'node:fs';
import { test } from 'vitest';
import { configuredLink, firewall, metric, object, request, startServe, UNRULY_PLUGIN } from '../support/configured.js';
import { startTraffic } from '../support/numbered-traffic.js';
import { descriptorsOf, expectBaseline, kernelObjects } from './baseline.js';

async function serveUnruly(context, firstOrders = '') {
  const link = configuredLink(context);
  const order = (text) => link.rig.file('orders', text);
  const journal = link.rig.file('journal', '');
  const configure = (label) =>
    link.configure([
      firewall(),
      { plugin: UNRULY_PLUGIN, options: { label, journal } },
      object(label, { priority: 90 }),
    ]);
  configure('first');
  const serve = await startServe(link, { env: { UNRULY_ORDERS: order(firstOrders) } });
  const lastMember = async () => (await link.status()).programs.at(-1).name;
  return { link, serve, order, configure, lastMember, journal, traffic: await startTraffic(link) };
}

// They spend their time waiting for the host's patience to end.
test.concurrent.for([
  ['throw', ['amend', 'veto', 'prepare', 'fill']],
  ['hang', ['amend']],
  ['hang', ['veto']],
])('a plugin that is told to %s in %j stops the change, and nothing else', async ([how, places], context) => {
  const { expect } = context;
  const { link, serve, order, configure, lastMember, traffic } = await serveUnruly(context);
  const [running, pins, objects, descriptors] = [
    link.attachedId(),
    link.pins(),
    kernelObjects(link),
    descriptorsOf(serve),
  ];
  for (const place of places) {
    order(`${place} ${how}`);
    configure(place);
    await serve.waitFor(new RegExp(`The reload failed.*unruly.*${place}|The reload failed.*${place}.*unruly`));
    expect([link.attachedId(), link.pins()]).toEqual([running, pins]);
  }
  order('');
  serve.child.kill('SIGHUP');
  await expect.poll(lastMember).toBe(places.at(-1));
  await expect.poll(() => descriptorsOf(serve)).toBeLessThanOrEqual(descriptors);
  await traffic.verify();
  await serve.stop();
  await expectBaseline(link, objects);
});

test.concurrent('a plugin that hangs after the swap, or in its metrics, holds up only itself', async (context) => {
  const { expect } = context;
  const { link, serve, order, configure, lastMember, traffic } = await serveUnruly(context);
  order('commit hang');
  configure('second');
  await expect.poll(lastMember).toBe('second');
  order('metrics hang');
  const { status, body } = await request(link.namespace, '/metrics');
  expect([status, body.includes('xdpchain_firewall_'), body.includes('xdpchain_unruly_')]).toEqual([200, true, false]);
  await serve.waitFor('Reloaded');
  await traffic.verify();
  expect((await serve.stop()).code).toBe(0);
  await expectBaseline(link);
});

test.concurrent('a plugin that hangs on hearing of a rollback hides neither the failure nor its cause', async (context) => {
  const { expect } = context;
  const link = configuredLink(context);
  const programs = [firewall(), { plugin: UNRULY_PLUGIN }];
  link.configure(programs);
  await link.apply();
  const [running, pins, traffic] = [link.attachedId(), link.pins(), await startTraffic(link)];
  link.configure([...programs, object('bad', { constants: { nonesuch: 1 } })]);
  const env = { UNRULY_ORDERS: link.rig.file('orders', 'rollback hang') };
  const { code, stderr } = await link.namespace.xdpchain(['apply', link.path], { env });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/rollback hook of plugin unruly.*nonesuch/s)]);
  expect([link.attachedId(), link.pins()]).toEqual([running, pins]);
  await traffic.verify();
  await expectBaseline(link);
});

test.concurrent('a service that throws is started again', async (context) => {
  const { expect } = context;
  const { link, journal, traffic } = await serveUnruly(context, 'service throw');
  await expect.poll(() => readFileSync(journal, 'utf8')).toMatch(/^(started\n){3}/);
  expect(await metric(link.namespace, 'chain_up{interface="eth0"}')).toBe(1);
  await traffic.verify();
});
