/** The two engines give one behaviour, and members move between them. */
import { mkdirSync } from 'node:fs';
import { BpfObject, BtfKind, Namespace, ProgramFlag, ProgramType, swapXdp } from '@xdpchain/bpf';
import { ACTIONS, openChain } from '@xdpchain/core';
import { buildFrame, compileBpf, createRig, needs } from '@xdpchain/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeSettings } from '../../packages/core/dist/libxdp/protocol.js';
import tally from './fixtures/tally/index.js';
import { fixture, MEMBERS, member, setUp } from './support.js';

const DISPATCHER_3 = new URL('../../packages/core/dist/libxdp_v3.bpf.o', import.meta.url);
const PROGRAM_MAPS = fixture('program_maps');
const WITHOUT_BTF = compileBpf('__attribute__((section("xdp"))) int bare(void *c) { return 2; }', { flags: ['-g0'] });

const randomMember = fc.record({
  program: fc.constantFrom('chosen', 'resize', 'jumbo'),
  priority: fc.integer({ min: 0, max: 3 }),
  actions: fc.subarray([...ACTIONS]),
  // Mostly verdicts, and sometimes numbers that are none.
  verdicts: fc.array(fc.oneof(fc.nat(4), fc.nat(4), fc.constantFrom(2, 7, 34)), { minLength: 4, maxLength: 4 }),
  growth: fc.integer({ min: -3, max: 8 }),
});

test('random chains give the same verdicts and bytes on both', async (context) => {
  await needs(context, 'freplace');
  const libxdp = await setUp(context);
  const fused = await setUp(context, { engine: 'fused' }, libxdp.rig);
  const members = fc.sample(randomMember, { seed: 8, numRuns: 24 });
  const trails = new Set();
  for (const length of [1, 1, 1, 2, 4, 5, 10]) {
    const exactly = members.splice(0, length).map(({ verdicts, growth, program, ...settings }, index) => {
      // A long chain must get to its end for some frames.
      const actions = length > 4 ? ACTIONS.filter((_, verdict) => verdict !== index - 4) : settings.actions;
      return member(program, { ...settings, actions, constants: { letter: 65 + index, verdicts, growth } });
    });
    await Promise.all([libxdp, fused].map(({ chain }) => chain.change({ exactly })));
    expect(libxdp.chain.status().programs.map(({ placement }) => placement)).toEqual(Array(length).fill('freplace'));
    for (const kind of [0, 1, 2, 3]) {
      expect(libxdp.run(kind), JSON.stringify({ kind, exactly })).toEqual(fused.run(kind));
      trails.add(fused.run(kind).trail.length);
    }
  }
  expect(trails.size).toBeGreaterThan(3);
  const eleventh = libxdp.chain.load(MEMBERS);
  await expect(eleventh).rejects.toMatchObject({ code: 'CHAIN_LIMIT', message: expect.stringContaining('at most 10') });
  libxdp.expectPins(10);
});

test('members move between engines with their maps, programs and handles', async (context) => {
  await needs(context, 'freplace');
  const { chain, host, open, run, read, expectPins } = await setUp(context, {});
  const caller = { object: PROGRAM_MAPS, program: 'caller', priority: 20, actions: ['XDP_TX'] };
  await chain.change({ add: [member('alpha'), caller], counters: true });
  const plugin = await chain.use(tally, { verdict: 1 }, { priority: 90 });
  const fused = chain.status().programs;
  expect(run()).toMatchObject({ trail: 'a', verdict: 'XDP_DROP' });

  const moved = await host.namespace.xdpchain(['load', host.name, '--engine', 'libxdp']);
  expect(moved).toMatchObject({ code: 0, stderr: expect.stringContaining('no counters') });
  expect(chain.status()).toMatchObject({ engine: 'libxdp', counters: false });
  expect(run()).toMatchObject({ trail: 'a', verdict: 'XDP_DROP' });
  expect(plugin.read()).toEqual({ decided: 2, observed: 2, outcome: 0xffff_ffff });
  await expect(chain.change({ counters: true })).rejects.toMatchObject({ code: 'ENGINE_UNAVAILABLE' });
  expectPins(4);

  await (await open({ engine: 'fused' })).change({});
  expect(chain.status().programs).toEqual(fused);
  expect(run()).toMatchObject({ trail: 'a', verdict: 'XDP_DROP' });
  expect([read('alpha'), plugin.read()]).toEqual([3, { decided: 3, observed: 3, outcome: 1 }]);
  expectPins(0);
});

test('no packet gets past a dropping member while the chain moves', async (context) => {
  await needs(context, 'freplace');
  const rig = createRig(context);
  const { host, peer } = rig.link();
  // Every frame is counted, so the peer must send no multicast reports.
  await peer.namespace.run('sh', ['-c', `echo 1 >/proc/sys/net/ipv6/conf/${peer.name}/disable_ipv6`]);
  const [fused, libxdp] = await Promise.all(
    ['fused', 'libxdp'].map((engine) => openChain(host.name, { ...host.namespace.chainOptions, engine })),
  );
  await fused.change({ add: [member('alpha'), member('chosen', { constants: { verdicts: [1, 1, 1, 1] } })] });
  const sender = await peer.namespace.udp(peer.ipv4);
  const seen = fused.openMap('chosen', 'seen');
  const before = seen.get(0);
  let sent = 0;
  const timer = setInterval(() => sent < 20_000 && sender.send('x', 9, host.ipv4, () => sent++), 1);
  try {
    for (const chain of [libxdp, fused, libxdp]) await chain.change({});
    await libxdp.change({ add: [member('early')] });
    clearInterval(timer);
    await expect.poll(() => seen.get(0) - before - sent).toBe(0);
    expect(sent).toBeGreaterThan(10);
  } finally {
    clearInterval(timer);
    seen.close();
    await Promise.all([fused.close(), libxdp.close()]);
  }
});

test('a device-bound chain takes no unbound member, and stays bound through a removal', async (context) => {
  await needs(context, 'freplace', 'device-bound');
  const { chain, host, rig, expectPins } = await setUp(context);
  const slots = [10, 20].map((priority) => ({ priority, actions: ['XDP_PASS'], frags: false }));
  const settings = encodeSettings({ version: 3, frags: false, deviceBound: true, slots });
  // xdp-loader has no option for binding, so this does what libxdp's library call would.
  const namespace = Namespace.open(host.namespace.name);
  const programs = { xdp_dispatcher: { flags: ProgramFlag.xdpDeviceBound, ifindex: host.ifindex } };
  const loaded = await namespace.run(() => BpfObject.open(DISPATCHER_3).load({ programs, constants: { settings } }));
  const dispatcher = loaded.program('xdp_dispatcher');
  const folder = `${rig.bpffs}/xdp/dispatch-${host.ifindex}-${dispatcher.id}`;
  mkdirSync(folder, { recursive: true });
  for (const [slot, name] of ['early', 'alpha'].entries()) {
    const target = { program: dispatcher, functionName: `prog${slot}` };
    const extension = { type: ProgramType.extension, expectedAttachType: 0, target };
    const object = await BpfObject.open(MEMBERS).load({ programs: { [name]: extension } });
    const link = object
      .program(name)
      .attachExtension(dispatcher, dispatcher.btf().find(BtfKind.function, `prog${slot}`).id);
    object.program(name).pin(`${folder}/prog${slot}-prog`);
    link.pin(`${folder}/prog${slot}-link`);
    for (const handle of [link, object]) handle.close();
  }
  await namespace.run(() => swapXdp(host.ifindex, 'native', null, dispatcher));
  for (const handle of [loaded, namespace]) handle.close();

  await expect(chain.load(MEMBERS)).rejects.toThrow('bound to the device (early, alpha)');
  await chain.remove('early');
  expectPins(1);
  const shown = await host.namespace.run('bpftool', ['-j', 'prog', 'show', 'id', `${chain.status().id}`]);
  const [mapId] = JSON.parse(shown.stdout).map_ids;
  const dump = await host.namespace.run('bpftool', ['map', 'dump', 'id', `${mapId}`]);
  expect(dump.stdout).toContain('"device_bound": 1');
  expect(chain.status().programs).toMatchObject([{ name: 'alpha', priority: 20 }]);
});

test('a refused member changes nothing, and a temporary one leaves', async (context) => {
  await needs(context, 'freplace');
  const { chain, open, list, run, expectPins } = await setUp(context);
  await chain.load(MEMBERS, { program: 'alpha' });
  const before = chain.status();
  await expect(chain.load(WITHOUT_BTF)).rejects.toThrow('Compile it with -g');
  expect(chain.status()).toEqual(before);
  const visitor = await open({ temporary: true });
  await visitor.load(MEMBERS, { program: 'early' });
  expect(run().trail).toBe('ea');
  await visitor.close();
  expect(chain.status().programs).toEqual(before.programs);
  expect(list(`xdpchain/${list('xdpchain')}/members`)).toHaveLength(1);
  expectPins(1);
});

test('the firewall, the balancer and bench decide and count as members', async (context) => {
  await needs(context, 'freplace');
  const { chain, expectPins } = await setUp(context);
  const firewall = await chain.use('firewall');
  const backends = [{ address: '203.0.113.1' }];
  const service = {
    vip: '192.0.2.80',
    port: 53,
    proto: 'udp',
    source: '192.0.2.1',
    nextHop: '02:00:00:00:00:fe',
    backends,
  };
  const balancer = await chain.use('balancer', { services: [service], flows: 1024, natFlows: 1024 });
  await chain.use('bench', { mode: 'drop' });
  await firewall.block('198.51.100.7');
  const program = chain.openProgram();
  const toService = { dst: service.vip, dport: 53 };
  const frames = [{ ...toService, src: '198.51.100.7' }, toService, {}].map((spec) => buildFrame(spec));
  expect(frames.map((frame) => ACTIONS[program.testRun(frame).returned])).toEqual(['XDP_DROP', 'XDP_TX', 'XDP_DROP']);
  program.close();
  expect([firewall.list().entries[0].packets, balancer.status().services[0].backends[0].packets]).toEqual([1, 1]);
  expectPins(3);
});
