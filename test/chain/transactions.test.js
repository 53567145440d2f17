import { fileURLToPath } from 'node:url';
import { openChain } from '@xdpchain/core';
import { changeChains, clean } from '@xdpchain/core/internal';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { startTraffic } from '../support/numbered-traffic.js';
import { compile, constant, marker, portFilter, tailCallDropper } from '../support/programs.js';
import { attached, descriptors, mapsOfProgram, pings, pins, surviving } from '../support/witness.js';

const pass = constant('XDP_PASS');
const jumper = compile(`
  struct { __uint(type, BPF_MAP_TYPE_PROG_ARRAY); __uint(max_entries, 1); __type(key, __u32); __type(value, __u32); } jumps SEC(".maps");
  SEC("xdp") int jumper(struct xdp_md *ctx) { bpf_tail_call(ctx, &jumps, 0); return XDP_PASS; }`);

async function setUp(context, options) {
  const rig = createRig(context);
  const link = rig.link(options);
  const chain = await openChain('eth0', link.host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  return { rig, link, chain };
}

const names = (chain) => chain.status().programs.map(({ name }) => name);

function drops(chain) {
  const map = chain.openMap('port_filter', 'drops');
  return [Number(map.get(0)), map.close()][0];
}

test('changes under traffic lose no allowed packet, leak no blocked one and keep the counts', async (context) => {
  const { link, chain } = await setUp(context);
  const versions = [portFilter(), portFilter({ extra: '__u32 added;' })];
  await chain.load(versions[0]);
  const traffic = await startTraffic(link);
  for (let round = 0; round < 25 || traffic.sent() <= 500; round++) {
    await chain.change({ add: [{ object: pass }, { object: jumper, priority: 1 }], counters: round % 2 === 0 });
    await chain.load(versions[round % 2], { replace: true });
    await chain.change({ remove: ['xdp_pass', 'jumper'] });
  }
  await expect(chain.load(portFilter({ value: '__u32' }), { replace: true })).rejects.toMatchObject({
    code: 'MAP_LAYOUT_CHANGED',
  });
  const sent = await traffic.verify();
  expect(sent).toBeGreaterThan(500);
  expect(drops(chain)).toBe(sent);
});

test('a replacement keeps globals one by one, and with force drops a map that has changed', async (context) => {
  const { chain } = await setUp(context);
  await chain.load(portFilter({ extra: '__u32 kept, widened;' }));
  chain.openMap('port_filter', '.bss').set(0, { kept: 7, widened: 8 });
  chain.openMap('port_filter', 'drops').set(0, 9);
  await chain.change({
    add: [{ object: portFilter({ extra: '__u64 widened; __u32 added, kept;', value: '__u32' }), replace: true }],
    force: true,
  });
  expect([chain.openMap('port_filter', '.bss').get(0), drops(chain)]).toEqual([{ kept: 7, widened: 0n, added: 0 }, 0]);
});

test('`exactly` makes the least change, and none the second time', async (context) => {
  const { chain } = await setUp(context);
  const [one, two] = [1, 2].map((mark) => ({ object: marker(), constants: { mark } }));
  await chain.change({ exactly: [one, two, { object: pass }, { object: jumper }] });
  const before = chain.status().programs;
  const exactly = [two, { ...one, constants: { mark: 3 } }, { object: pass, priority: 1 }, { object: portFilter() }];
  const dry = await chain.change({ exactly, dryRun: true });
  expect(chain.status().programs).toEqual(before);
  expect(await chain.change({ exactly })).toEqual(dry);
  expect(dry.members.map(({ name, change, differences }) => `${change} ${name} ${differences}`.trim())).toEqual([
    'update xdp_pass priority',
    'replace marker options',
    'keep marker',
    'add port_filter',
    'remove jumper',
  ]);
  const { id, programs } = chain.status();
  expect([programs[0].id, programs[2].id]).toEqual([before[3].id, before[2].id]);
  expect([(await chain.change({ exactly })).changed, chain.status().id]).toEqual([false, id]);
});

test('a failure on one interface puts the others back', async (context) => {
  const { rig, link, chain } = await setUp(context);
  const jumbo = rig.link({ host: link.host.namespace, mtu: 9000 });
  const second = await openChain('eth1', link.host.namespace.chainOptions);
  await chain.load(tailCallDropper());
  const before = [attached(link.host), pins(rig)];
  const request = { exactly: [{ object: pass }] };
  await expect(
    changeChains([
      { chain, request },
      { chain: second, request },
    ]),
  ).rejects.toMatchObject({ code: 'MTU_TOO_LARGE' });
  expect([attached(link.host), pins(rig)]).toEqual(before);
  expect([attached(jumbo.host), await pings(link)]).toEqual([undefined, false]);
  await second.close();
});

test('a change that loses the race to another tool plans again', async (context) => {
  const { rig, link, chain } = await setUp(context);
  await chain.load(jumper);
  let plans = 0;
  chain.hooks.veto.tap('rival', () => void (plans++ === 0 && link.host.namespace.ip('link set dev eth0 xdp off')));
  await chain.load(pass);
  expect([plans, names(chain)]).toEqual([2, ['xdp_pass']]);
  expect(pins(rig).filter((pin) => pin.endsWith('/record'))).toHaveLength(1);
});

test.for([false, true])('eight processes add at once (one killed: %s)', async (kill, context) => {
  const { rig, link, chain } = await setUp(context);
  const env = { DIE_AT_STEP: '9', NODE_OPTIONS: `--import=${new URL('../fixtures/die-at-step.js', import.meta.url)}` };
  const wanted = Array.from({ length: 8 }, (_, at) => `member${at}`);
  const load = (name, at) =>
    link.host.namespace.xdpchain(['load', 'eth0', marker(), '--name', name], kill && at === 3 ? { env } : {});
  const results = await Promise.all(wanted.map(load));
  expect(results.map(({ code }) => code)).toEqual(wanted.map((_, at) => (kill && at === 3 ? null : 0)));
  expect(names(chain).sort()).toEqual(wanted.filter((_, at) => results[at].code === 0));
  await chain.change({ remove: 'all' });
  expect(pins(rig)).toEqual([]);
});

test('a kill at any step leaves the old chain or the new one, and pins that clean removes', {
  timeout: 180_000,
}, async (context) => {
  const { rig, link, chain } = await setUp(context);
  const { namespace } = link.host;
  const preload = `--import=${fileURLToPath(new URL('../fixtures/die-at-step.js', import.meta.url))}`;
  await chain.change({ add: [{ object: portFilter() }, { object: jumper }], counters: true });
  const pinCount = pins(rig).length;
  const traffic = await startTraffic(link);
  const outcomes = new Set();
  for (let step = 1, code = null; code === null; step++) {
    const before = chain.status().id;
    const env = { DIE_AT_STEP: `${step}`, NODE_OPTIONS: preload };
    ({ code } = await namespace.xdpchain(['load', 'eth0', portFilter(), '--replace'], { env }));
    outcomes.add(`${code} ${chain.status().id === before ? 'old' : 'new'}`);
    await clean(namespace.chainOptions);
    expect([names(chain), pins(rig).length]).toEqual([['jumper', 'port_filter'], pinCount]);
  }
  expect(outcomes).toEqual(new Set(['null old', 'null new', '0 new']));
  const sent = await traffic.verify();
  expect(drops(chain)).toBe(sent);
});

test('100 cycles leave no descriptor, program, map or pin, and cut nobody off', async (context) => {
  const { rig, link, chain } = await setUp(context);
  const ping = link.peer.namespace.start('ping', ['-i', '0.01', '-w', '55', link.host.ipv4]);
  const [programs, maps, baseline] = [new Set(), new Set(), descriptors()];
  for (let cycle = 0; cycle < 100; cycle++) {
    await chain.change({
      add: [{ object: portFilter() }, ...(cycle % 10 ? [] : [{ object: jumper }])],
      counters: true,
    });
    const status = chain.status();
    for (const { id } of [status, ...status.programs]) {
      programs.add(id);
      if (cycle % 10 === 0) for (const map of mapsOfProgram(id)) maps.add(map);
    }
    await chain.change({ remove: 'all' });
  }
  expect([descriptors(), pins(rig), attached(link.host)]).toEqual([baseline, [], undefined]);
  await expect.poll(() => [...surviving('prog', programs), ...surviving('map', maps)]).toEqual([]);
  expect([await pings(link), (await ping.stop('SIGINT')).stdout]).toEqual([
    true,
    expect.stringMatching(/ \d\d+ received/),
  ]);
});
