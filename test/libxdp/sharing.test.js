/** xdpchain and libxdp's own tools on one interface. */
import { needs } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { provisionally, settlePending } from '../../packages/core/dist/confirm/confirm.js';
import { xdpTool } from '../support/inputs.js';
import tally from './fixtures/tally/index.js';
import { MEMBERS, member, setUp } from './support.js';

const rows = (table) => table.split('\n').flatMap((line) => (line.includes('=>') ? [line.trim().split(/\s+/)] : []));

describe.for([
  { tools: "Debian's tools", libxdpVersion: undefined, find: (_, name) => name },
  { tools: 'xdp-tools 1.6', libxdpVersion: 3, find: xdpTool },
])('beside $tools', ({ libxdpVersion, find }) => {
  async function share(context, options = { engine: 'libxdp', libxdpVersion }) {
    await needs(context, 'freplace');
    const command = find(context, 'xdp-loader');
    const site = await setUp(context, options);
    const loader = (verb, ...args) => site.tool(command, verb, site.host.name, ...args);
    const idOf = (name) => String(site.chain.status().programs.find((program) => program.name === name).id);
    return { ...site, command, loader, idOf };
  }

  test('each lists, adds and removes, on a chain that xdpchain began', async (context) => {
    const { chain, host, loader, idOf, run, read, expectPins, list, clean } = await share(context);
    await chain.change({ add: [member('alpha', { priority: 70, actions: ['XDP_PASS', 'XDP_TX'] })] });
    expect(run().trail).toBe('a');
    await loader('load', MEMBERS, '-n', 'early');
    await chain.change({ add: [member('beta_with_a_long_name')] });
    expect(run()).toMatchObject({ trail: 'eba', verdict: 'XDP_PASS' });
    expect([read('alpha'), read('early')]).toEqual([2, 1]);
    expectPins(3);

    const theirs = rows(await loader('status'));
    expect(theirs.map(([, priority, name, , , actions]) => [priority, name, actions])).toEqual([
      ['5', 'early', 'XDP_DROP,XDP_PASS'],
      ['50', 'beta_with_a_long_name', 'XDP_PASS'],
      ['70', 'alpha', 'XDP_PASS,XDP_TX'],
    ]);
    expect(rows((await host.namespace.xdpchain(['status', host.name])).stdout)).toEqual(theirs);

    await loader('unload', '-i', idOf('beta_with_a_long_name'));
    await chain.remove('early');
    expect(run().trail).toBe('a');
    expectPins(1);
    await loader('unload', '--all');
    expect(chain.status().engine).toBeNull();
    await clean();
    expect([list('xdp'), list('xdpchain')]).toEqual([[], []]);
  });

  test('xdpchain joins a chain that the other began, and keeps its version and frags flags', async (context) => {
    const { chain, loader, idOf, open, run, expectPins } = await share(context, {
      libxdpVersion: libxdpVersion ? 2 : 3,
    });
    await loader('load', MEMBERS, '-n', 'alpha', '-P', '60');
    await chain.change({ add: [member('jumbo'), member('jumbo')] });
    expect(chain.status()).toMatchObject({ engine: 'libxdp', frags: false });
    expect(run().trail).toBe('jja');
    await expect((await open({ engine: 'fused' })).change({})).rejects.toMatchObject({ code: 'FOREIGN_PROGRAM' });
    await loader('unload', '-i', idOf('alpha'));
    expect([chain.status().frags, run().trail]).toEqual([true, 'jj']);
    await chain.remove(chain.status().programs[0].id);
    expect([chain.status().frags, run().trail]).toEqual([true, 'j']);
    await chain.change({ remove: 'all' });
    expectPins(0);
  });

  test('both change the chain at once', async (context) => {
    const { chain, loader, open, run, expectPins } = await share(context);
    await chain.change({ add: [member('early')] });
    const other = await open({});
    let rounds = 0;
    let finished = false;
    // One after the other: Debian's xdp-loader refuses to run beside itself.
    const theirs = loader('load', MEMBERS, '-n', 'alpha').then(() => loader('load', MEMBERS, '-n', 'jumbo'));
    const finish = () => {
      finished = true;
    };
    theirs.then(finish, finish);
    // Bounded, since libxdp gives up after losing ten races in a row.
    for (; !finished && rounds < 6; rounds++) {
      await (rounds % 2 ? chain : other).change({ add: [member('beta_with_a_long_name', { replace: true })] });
    }
    await theirs;
    expect(run().trail).toBe('eabj');
    expectPins(4);
  });

  test("xdp-filter and a plugin work through each other's rebuilds", async (context) => {
    const { chain, host, tool, loader, idOf, names, run, list, clean, expectPins } = await share(context);
    const filter = (verb, ...args) => tool(find(context, 'xdp-filter'), verb, ...args);
    const filters = async () => (await host.namespace.run('tc', ['filter', 'show', 'dev', host.name, 'egress'])).stdout;
    const plugin = await chain.use(tally, {});
    expectPins(2);
    await filter('load', host.name, '--features', 'ethernet');
    await filter('ether', '01:00:00:00:00:00');
    expect(names()).toEqual(['xdpfilt_alw_eth', 'tally']);
    expect([run(0).verdict, run(1).verdict]).toEqual(['XDP_PASS', 'XDP_DROP']);
    expect(plugin.read()).toEqual({ decided: 1, observed: 2, outcome: 0xffff_ffff });

    await plugin.decide(3);
    expect([run(0).verdict, run(1).verdict]).toEqual(['XDP_TX', 'XDP_DROP']);
    await filter('unload', host.name);
    expect([run(1).verdict, plugin.read().decided]).toEqual(['XDP_TX', 3]);

    expect(await filters()).toContain('companion');
    await loader('unload', '-i', idOf('tally'));
    expect(names()).toEqual(['observe']);
    await chain.remove('observe');
    await expect.poll(() => clean().then(() => list('xdpchain'))).toEqual([]);
    expect(await filters()).toBe('');
  });
});

test('a loss of the race for the interface is made up for', async (context) => {
  await needs(context, 'freplace');
  const { chain, host, tool, run, expectPins } = await setUp(context);
  let attempts = 0;
  chain.hooks.veto.tapPromise('interfere', async () => {
    if (++attempts <= 2) await tool('xdp-loader', 'load', host.name, MEMBERS, '-n', attempts > 1 ? 'jumbo' : 'early');
  });
  await chain.load(MEMBERS, { program: 'alpha' });
  expect([attempts, run().trail]).toEqual([3, 'eaj']);
  expectPins(3);
});

test('an unconfirmed change is undone, with the programs of both tools', async (context) => {
  await needs(context, 'freplace');
  const { chain, host, tool, run, expectPins } = await setUp(context);
  const { chainOptions } = host.namespace;
  await chain.load(MEMBERS, { program: 'alpha' });
  await tool('xdp-loader', 'load', host.name, MEMBERS, '-n', 'early');
  const before = chain.status();
  await provisionally([host.name], 600, chainOptions, () => chain.change({ exactly: [member('jumbo')] }));
  expect(run().trail).toBe('j');
  await settlePending('revert', chainOptions);
  expect([chain.status(), run().trail]).toEqual([before, 'ea']);
  expectPins(2);
});

test('clean removes the pins of a vanished interface, and leaves those of another namespace', async (context) => {
  await needs(context, 'freplace');
  const gone = await setUp(context);
  const alive = await setUp(context, { engine: 'libxdp' }, gone.rig);
  for (const { chain } of [gone, alive]) await chain.change({ add: [member('alpha'), member('early')] });
  gone.host.namespace.ip(`link delete ${gone.host.name}`);
  expect((await gone.clean()).pins).toHaveLength(2);
  expect(alive.list('xdpchain')).toHaveLength(1);
  alive.expectPins(2);
  expect(alive.run().trail).toBe('ea');
});
