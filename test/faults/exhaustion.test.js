import { execFileSync } from 'node:child_process';
import { chmodSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { openChain } from '@xdpchain/core';
import { buildFrame } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { COMMAND, configuredLink, firewall, object, PORTS, startServe } from '../support/configured.js';
import { startTraffic } from '../support/numbered-traffic.js';
import { descriptorsOf, expectBaseline, kernelObjects } from './baseline.js';

test('full maps change no verdict, and block no change', async (context) => {
  const link = configuredLink(context);
  const limit = { action: 'limit', proto: 'udp', dport: 9, perSource: 100 };
  const programs = (rules) => [
    firewall({ rules: [limit, ...rules], maxSources: 1024 }),
    { plugin: 'logger', options: { collect: 'pairs', maxPairs: 1024 } },
  ];
  link.configure(programs([]));
  await link.apply();
  const traffic = await startTraffic(link);

  const chain = await openChain('eth0', link.namespace.chainOptions);
  const program = chain.openProgram();
  const verdicts = (dport) =>
    Array.from(
      { length: 4096 },
      (_, n) => program.testRun(buildFrame({ src: `198.18.${n >> 8}.${n & 255}`, dport })).returned,
    );
  expect([new Set(verdicts(9)), new Set(verdicts(PORTS.blocked))]).toEqual([new Set([2]), new Set([1])]);
  const sources = chain.openMap('firewall', 'source_buckets');
  expect([...sources.entries()].length).toBeGreaterThan(sources.info.maxEntries / 2);
  for (const handle of [sources, program, chain]) await handle.close();

  const objects = kernelObjects(link);
  link.configure(programs([{ action: 'drop', proto: 'tcp', dport: 23 }]));
  expect((await link.apply()).changed).toBe(true);
  await traffic.verify();
  await expectBaseline(link, objects);
});

test('descriptors that run out at any step of a reload cost nothing, and serve recovers', async (context) => {
  const link = configuredLink(context);
  link.save('drop.txt', '192.0.2.1\n');
  link.configure([firewall(), object('old')]);
  const serve = await startServe(link, { flags: [] });
  const traffic = await startTraffic(link);
  const objects = kernelObjects(link);
  const descriptors = descriptorsOf(serve);
  const limitTo = (most) => execFileSync('prlimit', [`--pid=${serve.child.pid}`, `--nofile=${most}:`]);
  const outcomes = () => serve.stderr.match(/The reload failed.*|Reloaded/g) ?? [];

  const running = link.attachedId();
  limitTo(descriptors);
  link.configure([firewall({ blocklists: ['drop.txt'], allowReplies: true }), object('new')]);
  await expect.poll(outcomes).not.toEqual([]);
  for (let spare = 1; outcomes().at(-1) !== 'Reloaded'; spare++) {
    expect(outcomes().at(-1)).toMatch(/file descriptors|too many open files/i);
    const earlier = outcomes().length;
    if (link.attachedId() !== running) break;
    limitTo(descriptors + spare);
    serve.child.kill('SIGHUP');
    await expect.poll(() => outcomes().length).toBeGreaterThan(earlier);
  }
  expect(outcomes().length).toBeGreaterThan(10);
  limitTo(1024);
  expect((await link.status()).programs).toMatchObject([{ name: 'firewall' }, { name: 'new' }]);
  await expect.poll(() => descriptorsOf(serve)).toBeLessThanOrEqual(descriptors);
  await traffic.verify();
  expect((await serve.stop()).code).toBe(0);
  await expectBaseline(link, objects);
});

test("pins and control are root's alone", async (context) => {
  const link = configuredLink(context);
  chmodSync(link.rig.bpffs, 0o1777);
  link.configure([firewall()]);
  await link.apply('--confirm-within', '600');
  const running = link.attachedId();
  for (const pin of ['xdpchain', ...link.pins()]) {
    const { mode, uid } = statSync(join(link.rig.bpffs, pin));
    expect([pin, uid, mode & 0o077]).toEqual([pin, 0, 0]);
  }

  // Root without capabilities can read the checkout, which another user may not.
  const powerless = ['--bounding-set=-all', '--inh-caps=-all', COMMAND];
  for (const words of [['apply', link.path], ['serve', link.path], ['confirm'], ['unload', 'eth0', '--all']]) {
    const { code, stderr } = await link.namespace.run('setpriv', [...powerless, ...words]);
    expect([code, stderr]).toEqual([1, expect.stringContaining('needs root')]);
  }
  const nobody = ['--reuid=65534', '--regid=65534', '--clear-groups'];
  expect((await link.namespace.run('setpriv', [...nobody, 'ls', join(link.rig.bpffs, 'xdpchain')])).stderr).toMatch(
    /denied/,
  );
  expect([link.attachedId(), (await link.json('confirm')).confirmed]).toEqual([running, true]);
});
