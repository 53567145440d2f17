import { ACTIONS, openSandbox } from '@xdpchain/core';
import { needs } from '@xdpchain/testing';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { compile, constant, DEBIAN_OBJECTS, marker, markerFrame, trailOf } from '../support/programs.js';

const emulated = Boolean(process.env.XDPCHAIN_GUEST);

async function sandboxOf(context, add, request = {}) {
  const sandbox = await openSandbox();
  context.onTestFinished(() => sandbox.close());
  await sandbox.change({ add, ...request });
  return sandbox;
}

const placements = (chain) => chain.status().programs.map(({ placement }) => placement);
const inOrder = (objects) => objects.map((object, at) => ({ object, priority: at, constants: { mark: at + 1 } }));

describe('random chains', () => {
  const KINDS = [
    ...['PLAIN', 'FUNCTIONS', 'CALLBACK', 'TAIL_CALL', 'DEEP_STACK', 'GROW', 'DEEP_FUNCTION'].map((style) => ({
      style,
    })),
    { style: 'ALL_REGISTERS', stack: 64 },
    { style: 'ALL_REGISTERS', stack: 512 },
    { style: 'DEEP_STACK', stack: 200 },
    { name: 'another' },
    { section: 'filter' },
    { section: 'xdp.frags' },
    { section: 'xdp.frags', style: 'TAIL_CALL' },
  ];
  const objects = KINDS.map(marker);
  const verdict = fc.oneof(
    { weight: 5, arbitrary: fc.constant(2) },
    fc.integer({ min: 0, max: 4 }),
    fc.constantFrom(31, 77),
  );
  const member = fc.record({
    kind: fc.nat(KINDS.length - 1),
    priority: fc.nat(3),
    actions: fc.oneof({ weight: 3, arbitrary: fc.constant(['XDP_PASS']) }, fc.subarray([...ACTIONS])),
    verdicts: fc.array(verdict, { minLength: 4, maxLength: 4 }),
  });

  function model(members) {
    const name = ({ kind }) => KINDS[kind].name ?? 'marker';
    const ordered = members
      .map((spec, age) => ({ ...spec, mark: age + 1 }))
      .sort((a, b) => a.priority - b.priority || name(a).localeCompare(name(b)) || a.mark - b.mark);
    const seen = ordered.map(() => 0n);
    const runs = [0, 1, 2, 3].map((choice) => {
      const run = { verdict: 'XDP_PASS', trail: [], length: 100 };
      for (const [at, { kind, mark, actions, verdicts }] of ordered.entries()) {
        seen[at]++;
        run.trail.push(mark);
        if (KINDS[kind].style === 'GROW') run.length += 4;
        if (!actions.includes(ACTIONS[verdicts[choice]]))
          return { ...run, verdict: ACTIONS[verdicts[choice]] ?? 'XDP_UNKNOWN' };
      }
      return run;
    });
    return { runs, seen };
  }

  async function observe(members, { noInline, counters }) {
    vi.stubEnv('XDPCHAIN_NO_INLINE', noInline ? '1' : '');
    const sandbox = await openSandbox();
    try {
      const add = members.map(({ kind, verdicts, ...settings }, at) => ({
        ...settings,
        object: objects[kind],
        constants: { mark: at + 1, verdicts },
      }));
      await sandbox.change({ add, counters });
      const results = [0, 1, 2, 3].map((choice) => sandbox.run(markerFrame(choice)));
      const seen = sandbox.status().programs.map(({ id }) => {
        const globals = sandbox.openMap(id, '.bss');
        return [globals.get(0).seen, globals.close()][0];
      });
      const runs = results.map(({ verdict, frame }) => ({ verdict, trail: trailOf(frame), length: frame.length }));
      const counted = sandbox
        .stats()
        ?.map(({ verdicts }) => BigInt(Object.values(verdicts).reduce((sum, { packets }) => sum + packets, 0)));
      return { runs, seen, counted, frames: results.map(({ frame }) => frame), placements: placements(sandbox) };
    } finally {
      vi.unstubAllEnvs();
      await sandbox.close();
    }
  }

  test('match a model, inlined or called, with counters or without', async () => {
    const used = new Set();
    const property = fc.asyncProperty(
      fc.array(member, { minLength: 1, maxLength: 8 }),
      fc.boolean(),
      async (members, counters) => {
        const expected = model(members);
        const fused = await observe(members, { counters });
        const called = await observe(members, { noInline: true, counters: !counters });
        expect(fused).toMatchObject(expected);
        expect(called).toMatchObject({ ...expected, frames: fused.frames });
        expect((counters ? fused : called).counted).toEqual(expected.seen);
        expect(new Set(called.placements)).toEqual(new Set(['call']));
        for (const placement of fused.placements) used.add(placement);
      },
    );
    await fc.assert(property, { seed: 20261221, numRuns: emulated ? 6 : 60 });
    expect(used).toEqual(new Set(['inline', 'call']));
  });
});

describe('placement', () => {
  test.for([
    [
      'functions, callbacks and resizing',
      [{ style: 'FUNCTIONS' }, { style: 'CALLBACK' }, { style: 'GROW' }],
      ['inline', 'inline', 'inline'],
    ],
    ['a nearly full stack', [{ style: 'DEEP_STACK' }, {}], ['inline', 'inline']],
    ['tail calls', [{}, { style: 'TAIL_CALL' }, {}], ['inline', 'call', 'inline']],
    ['a full stack and no free register', [{ style: 'ALL_REGISTERS', stack: 512 }, {}], ['call', 'inline']],
    [
      'a deep stack beside a called member',
      [{ style: 'DEEP_STACK' }, { style: 'TAIL_CALL' }, {}],
      ['call', 'call', 'inline'],
    ],
    [
      'stacks that the verifier refuses together',
      [{ style: 'DEEP_STACK' }, { style: 'DEEP_FUNCTION' }],
      ['call', 'inline'],
    ],
  ])('%s', async ([, kinds, expected], context) => {
    const sandbox = await sandboxOf(context, inOrder(kinds.map(marker)));
    expect(placements(sandbox)).toEqual(expected);
    expect(trailOf(sandbox.run(markerFrame()).frame)).toEqual(kinds.map((_, at) => at + 1));
  });

  test('32 members run, those past 64 maps called, and the 33rd is refused', async (context) => {
    const sandbox = await sandboxOf(context, inOrder(Array(32).fill(marker())));
    const everyone = Array.from({ length: 32 }, (_, at) => at + 1);
    expect(new Set(placements(sandbox))).toEqual(new Set(['inline', 'call']));
    await expect(sandbox.load(marker())).rejects.toMatchObject({ code: 'CHAIN_LIMIT', message: /at most 32 members/ });
    expect(trailOf(sandbox.run(markerFrame()).frame)).toEqual(everyone);
  });

  test("a chain that needs more than a packet's 33 tail calls is refused", async (context) => {
    const sandbox = await sandboxOf(context, inOrder(Array(16).fill(marker({ style: 'TAIL_CALL' }))));
    await expect(sandbox.load(marker({ style: 'TAIL_CALL' }))).rejects.toThrow(/33 tail calls/);
    expect(trailOf(sandbox.run(markerFrame()).frame)).toHaveLength(16);
  });

  test("Debian's xdp-filter objects are all inlined", async (context) => {
    const names = ['alw_all', 'alw_ip', 'alw_tcp', 'dny_eth'];
    const sandbox = await sandboxOf(
      context,
      names.map((name) => ({ object: `${DEBIAN_OBJECTS}/xdpfilt_${name}.o` })),
      { counters: true },
    );
    expect(placements(sandbox)).toEqual(Array(4).fill('inline'));
    expect(sandbox.trace(markerFrame())).toMatchObject({ verdict: 'XDP_DROP', by: 'xdpfilt_dny_eth' });
  });
});

describe('members', () => {
  test.for([0, 8])('see the head, tail and %i bytes of metadata as the one before left them', async (meta, context) => {
    if (meta) await needs(context, 'metadata');
    const resize = compile(`SEC("xdp") int resize(struct xdp_md *ctx) {
      if (bpf_xdp_adjust_head(ctx, -20) || bpf_xdp_adjust_tail(ctx, -7) || (${meta} && bpf_xdp_adjust_meta(ctx, -${meta}))) return XDP_ABORTED;
      return XDP_PASS; }`);
    const measure = compile(`__u32 length, meta;
      SEC("xdp") int measure(struct xdp_md *ctx) { length = ctx->data_end - ctx->data; meta = ctx->data - ctx->data_meta; return XDP_PASS; }`);
    const sandbox = await sandboxOf(context, [{ object: resize, priority: 1 }, { object: measure }]);
    expect(sandbox.run(markerFrame()).verdict).toBe('XDP_PASS');
    expect(sandbox.openMap('measure', '.bss').get(0)).toEqual({ length: 113, meta });
  });

  test('give a verdict in the low 32 bits alone', async (context) => {
    const wide = compile('SEC("xdp") long wide(struct xdp_md *ctx) { return 0x100000002; }');
    const sandbox = await sandboxOf(context, [{ object: wide, priority: 1 }, { object: constant('XDP_TX') }], {
      counters: true,
    });
    expect(sandbox.trace(markerFrame()).steps.map(({ verdict }) => verdict)).toEqual(['XDP_PASS', 'XDP_TX']);
  });

  test('take their priority and actions from XDP_RUN_CONFIG unless told otherwise', async (context) => {
    const object =
      compile(`struct { __uint(priority, 7); __uint(XDP_DROP, 1); __uint(XDP_PASS, 0); } XDP_RUN_CONFIG(own);
      SEC("xdp") int own(struct xdp_md *ctx) { return XDP_DROP; }`);
    const sandbox = await sandboxOf(context, [{ object }, { object, priority: 9, actions: ['XDP_TX', 'XDP_ABORTED'] }]);
    expect(sandbox.status().programs).toMatchObject([
      { priority: 7, actions: ['XDP_DROP'] },
      { priority: 9, actions: ['XDP_ABORTED', 'XDP_TX'] },
    ]);
  });

  test.for(['abc', 'acb', 'bac', 'bca', 'cab', 'cba'])(
    'of one priority run by name when loaded as %s',
    async (order, context) => {
      const sandbox = await sandboxOf(context, []);
      for (const name of order) await sandbox.load(marker({ name }), { constants: { mark: name.charCodeAt(0) } });
      expect(String.fromCharCode(...trailOf(sandbox.run(markerFrame()).frame))).toBe('abc');
      expect(sandbox.status().programs.map(({ name }) => name)).toEqual(['a', 'b', 'c']);
    },
  );
});

describe('frags', () => {
  test('a member keeps its ID, globals and program array while the chain loses the flag and regains it', async (context) => {
    const sandbox = await sandboxOf(context, [{ object: marker({ section: 'xdp.frags', style: 'TAIL_CALL' }) }]);
    const [{ id }] = sandbox.status().programs;
    const check = (frags, seen) => {
      expect(trailOf(sandbox.run(markerFrame()).frame)).toEqual([1]);
      expect(sandbox.status()).toMatchObject({
        frags,
        programs: expect.arrayContaining([expect.objectContaining({ id })]),
      });
      expect(sandbox.openMap(id, '.bss').get(0).seen).toBe(seen);
    };
    check(true, 1n);
    await sandbox.load(constant('XDP_PASS'));
    check(false, 2n);
    await sandbox.remove('xdp_pass');
    check(true, 3n);
  });

  test("a devmap's entries follow the flag both ways", async (context) => {
    const object =
      compile(`struct { __uint(type, BPF_MAP_TYPE_DEVMAP); __uint(max_entries, 2); __type(key, __u32); __type(value, __u32); } ports SEC(".maps");
      SEC("xdp.frags") int forward(struct xdp_md *ctx) { return bpf_redirect_map(&ports, 0, XDP_DROP); }`);
    const sandbox = await sandboxOf(context, [{ object }]);
    sandbox.openMap('forward', 'ports').set(0, 1);
    await sandbox.load(constant('XDP_PASS'), { priority: 1 });
    expect(placements(sandbox)).toEqual(['inline', 'inline']);
    expect(sandbox.run(markerFrame()).verdict).toBe('XDP_REDIRECT');
    sandbox.openMap('forward', 'ports').delete(0);
    expect(sandbox.run(markerFrame()).verdict).toBe('XDP_DROP');
    await sandbox.remove('xdp_pass');
    expect(sandbox.run(markerFrame()).verdict).toBe('XDP_DROP');
  });
});
