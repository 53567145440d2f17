import { once } from 'node:events';
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { openChain, openSandbox } from '@xdpchain/core';
import { buildFrame, createRig } from '@xdpchain/testing';
import pino from 'pino';
import { describe, expect, test } from 'vitest';
import { PORTS } from '../support/configured.js';
import { writeGatePlugin } from '../support/gate-plugin.js';
import { startTraffic } from '../support/numbered-traffic.js';
import { constant, tailCallDropper } from '../support/programs.js';
import { attached, descriptors, pings, pins } from '../support/witness.js';

const pass = constant('XDP_PASS');

function setUp(context) {
  const rig = createRig(context);
  const link = rig.link();
  const { namespace } = link.host;
  const env = { XDPCHAIN_PLUGIN_PATH: join(rig.directory, 'plugins') };
  const options = { ...namespace.chainOptions, pluginPaths: [env.XDPCHAIN_PLUGIN_PATH] };
  return {
    rig,
    link,
    run: (args, more) => namespace.xdpchain(args.split(' '), { env, ...more }),
    /** Starts a process in which `chain` is open. */
    embed: (body, more = {}) =>
      namespace.start(process.execPath, [
        '--input-type=module',
        '-e',
        `import { openChain } from '@xdpchain/core';
        const chain = await openChain('eth0', ${JSON.stringify({ ...options, ...more })}); ${body}`,
      ]),
    async open(more) {
      const chain = await openChain('eth0', { ...options, ...more });
      context.onTestFinished(() => chain.close());
      return chain;
    },
  };
}

const names = (chain) => chain.status().programs.map(({ name }) => name);

describe('finding plugins', () => {
  test('takes a short name, a package name or a path, but never looks in the current folder', async (context) => {
    const { rig, run } = setUp(context);
    const folder = writeGatePlugin(rig);
    const unnamed = { env: {}, cwd: join(rig.directory, 'plugins') };
    expect((await run('load eth0 gate', unnamed)).stderr).toMatch(/PLUGIN_NOT_FOUND/);
    expect((await run('load eth0 gate --set ports=[53] --set note=::1')).stderr).toBe('');
    expect((await run('load eth0 xdpchain-plugin-gate')).stderr).toMatch(/--replace.*MEMBER_EXISTS/);
    expect((await run(`load eth0 ${folder} --replace --set ports.1=54`, unnamed)).stderr).toBe('');
    expect(JSON.parse((await run('gate eth0 --json')).stdout).options).toEqual({ ports: [53, 54], note: '::1' });
    const [{ programs }] = JSON.parse((await run('status eth0 --json')).stdout).interfaces;
    expect(programs).toMatchObject([{ name: 'gate', priority: 15, plugin: { name: 'gate', version: '1.0.0' } }]);
    expect((await run('load eth0 gate --replace --set prts=1')).stderr).toMatch(/Invalid options for gate.*prts/);
  });

  test('checks the range of core before running any code, and a broken one breaks nothing else', async (context) => {
    const { rig, run } = setUp(context);
    const trace = join(rig.directory, 'imported');
    const prelude = `(await import('node:fs')).writeFileSync(${JSON.stringify(trace)}, '');`;
    writeGatePlugin(rig, { name: 'future', core: '^99.0.0', prelude });
    writeGatePlugin(rig, { name: 'unused', prelude });
    writeGatePlugin(rig, { name: 'broken', prelude: 'throw new Error("boom");' });
    rig.file('plugins/node_modules/xdpchain-plugin-mangled/package.json', '{');
    expect((await run('load eth0 future')).stderr).toMatch(
      /supports @xdpchain\/core \^99\.0\.0, and this is \d+\.\d+\.\d+/,
    );
    expect((await run('broken eth0')).stderr).toMatch(/Plugin broken can't be imported: boom/);
    expect(await run('--help')).toMatchObject({ code: 0, stdout: expect.stringContaining('unused') });
    expect([(await run(`load eth0 ${pass}`)).code, existsSync(trace)]).toEqual([0, false]);
  });

  test('status and unload work after the package has gone', async (context) => {
    const { rig, link, run } = setUp(context);
    const folder = writeGatePlugin(rig, {
      more: 'hooks: () => {},',
      preparation: "companions: [{ program: 'companion', direction: 'egress' }],",
    });
    await run('load eth0 gate');
    rmSync(folder, { recursive: true });
    expect((await run('status')).stdout).toMatch(/=> +15 +gate/);
    expect(await run('unload eth0 --name gate')).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('hooks of gate are skipped'),
    });
    expect([attached(link.host), pins(rig)]).toEqual([undefined, []]);
    expect((await link.host.namespace.run('tc', ['qdisc', 'show', 'dev', 'eth0'])).stdout).not.toContain('clsact');
  });
});

describe('a member', () => {
  test('is upgraded under traffic; a changed layout is migrated or refused', async (context) => {
    const { rig, link, open, run } = setUp(context);
    writeGatePlugin(rig);
    const chain = await open();
    const gate = await chain.use('gate', { ports: [PORTS.blocked] });
    const traffic = await startTraffic(link);
    for (let port = 1; port < 5; port++) await gate.close(port);
    const upgrade = (version, more) =>
      run(`load eth0 ${writeGatePlugin(rig, { version, folder: `v${version}`, ...more })} --replace`);
    expect((await upgrade('1.1.0')).stderr).toBe('');
    expect((await upgrade('2.0.0', { count: '__u64' })).stderr).toMatch(/Map drops of gate has changed its layout/);
    const sent = await traffic.verify();
    expect(gate.drops()).toBe(sent);

    await upgrade('2.0.1', {
      count: '__u64',
      preparation: 'migrations: { drops: (from, to) => to.set(0, from.get(0)) },',
    });
    expect(gate.member.map('drops').get(0)).toBe(BigInt(sent));
    expect(gate.member.options.ports).toEqual([PORTS.blocked, 1, 2, 3, 4]);
    expect(chain.status().programs[0].plugin.version).toBe('2.0.1');
  });

  test('whose maps can not be filled changes nothing', async (context) => {
    const { rig, link, open } = setUp(context);
    writeGatePlugin(rig);
    const gate = await (await open()).use('gate', { ports: [1, 2, 3, 4, 5, 6, 7, 8] });
    const before = [attached(link.host), pins(rig)];
    await expect(gate.close(9)).rejects.toMatchObject({
      code: 'PLUGIN_FAILED',
      message: expect.stringContaining('E2BIG'),
    });
    expect([attached(link.host), pins(rig)]).toEqual(before);
  });

  test("has a companion that attaches, is replaced and leaves with it, beside others' filters", async (context) => {
    const { rig, link, open } = setUp(context);
    const tc = async (words) => (await link.host.namespace.run('tc', words.split(' '))).stdout;
    const filters = async () => (await tc('filter show dev eth0 egress')).match(/ id \d+/g) ?? [];
    writeGatePlugin(rig, { preparation: "companions: [{ program: 'companion', direction: 'egress' }]," });
    const chain = await open();
    const gate = await chain.use('gate');
    const first = await filters();
    await pings(link);
    expect(gate.member.map('.bss').get(0).sent).toBeGreaterThan(0);
    await gate.close(1);
    expect(await filters()).toHaveLength(1);
    expect(await filters()).not.toEqual(first);
    await link.host.namespace.run('tc', ['filter', 'add', 'dev', 'eth0', 'ingress', 'bpf', 'bytecode', '1,6 0 0 0']);
    await chain.remove('gate');
    expect([await filters(), await tc('filter show dev eth0 ingress')]).toEqual([
      [],
      expect.stringContaining('bytecode'),
    ]);
  });

  test('observes the verdict and its decider, and can change neither', async (context) => {
    const rig = createRig(context);
    const sandbox = await openSandbox();
    context.onTestFinished(() => sandbox.close());
    const gate = await sandbox.use(writeGatePlugin(rig, { more: "observer: 'witness'," }), { ports: [53] });
    const second = await sandbox.use(
      writeGatePlugin(rig, { name: 'late', more: "observer: 'witness', program: null," }),
    );
    const seen = (dport) => {
      const { verdict } = sandbox.run(buildFrame({ dport }));
      const { decided_by, ...globals } = gate.member.map('.bss').get(0);
      return [verdict, globals.verdict, sandbox.status().programs.find(({ id }) => id === decided_by)?.name];
    };
    expect([seen(53), seen(54)]).toEqual([
      ['XDP_DROP', 1, 'gate'],
      ['XDP_PASS', 2, undefined],
    ]);
    await sandbox.load(tailCallDropper());
    expect(seen(54)).toEqual(['XDP_DROP', 1, 'jumper']);
    expect(second.member.map('.bss').get(0).verdict).toBe(1);
    expect(names(sandbox)).toEqual(['gate', 'jumper', 'late']);
  });

  test('leases a resource to one holder, and takes it back when that one dies', async (context) => {
    const { rig, open, embed } = setUp(context);
    writeGatePlugin(rig);
    const gate = await (await open()).use('gate');
    const holder = embed(
      "globalThis.lease = await (await chain.plugin('gate')).member.lease('ring'); console.log('held'); setInterval(() => chain, 1e3);",
    );
    await holder.waitFor('held');
    await gate.close(1);
    await expect(gate.member.lease('ring')).rejects.toMatchObject({ code: 'LEASE_HELD' });
    await holder.stop('SIGKILL');
    (await gate.member.lease('ring')).release();
    await expect(gate.member.lease('ring')).resolves.toBeDefined();
  });

  test('has its service restarted, run by one handle at a time and logged through a child logger', async (context) => {
    const { rig, open } = setUp(context);
    const service = `async ({ member, signal }) => {
      const starts = member.map('drops').get(0) + 1;
      member.map('drops').set(0, starts);
      if (starts < 3) throw new Error('flaky');
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
    }`;
    writeGatePlugin(rig, { more: `services: { tend: ${service} },` });
    const lines = [];
    const first = await open({ logger: pino({}, { write: (line) => lines.push(JSON.parse(line)) }) });
    const gate = await first.use('gate');
    await expect.poll(() => gate.drops()).toBe(3);
    expect(lines).toMatchObject(
      [100, 200].map((ms) => ({ plugin: 'gate', err: { message: 'flaky' }, msg: expect.stringContaining(`${ms} ms`) })),
    );
    const standby = await (await open()).plugin('gate');
    await standby.close(1);
    expect(standby.drops()).toBe(3);
    await first.close();
    await expect.poll(() => standby.drops()).toBe(4);
  });
});

describe('hooks', () => {
  test('amend, veto, and hear of commits and rollbacks, in order, whichever process makes the change', async (context) => {
    const { rig, open, run } = setUp(context);
    const more = `hooks({ amend, veto, commit, rollback }) {
      const heard = (globalThis.heard ??= []);
      amend.tap('gate', (request) => (heard.push('amend'), { ...request, counters: true }));
      veto.tap('gate', ({ members }) => (heard.push('veto'), members.some(({ priority }) => priority < 15) ? 'nothing goes first' : undefined));
      commit.tap('gate', () => { heard.push('commit'); throw new Error('ignored'); });
      rollback.tap('gate', (plan, error) => heard.push(error.code));
    },`;
    writeGatePlugin(rig, { more });
    const chain = await open();
    chain.hooks.commit.tap('embedder', () => globalThis.heard.push('embedder'));
    await chain.use('gate');
    await expect(chain.load(pass, { priority: 1 })).rejects.toThrow('refused by plugin gate: nothing goes first');
    expect(globalThis.heard).toEqual(['amend', 'veto', 'commit', 'embedder', 'amend', 'veto', 'VETOED']);
    expect([chain.status().counters, names(chain)]).toEqual([true, ['gate']]);
    expect((await run(`load eth0 ${pass} -P 1`)).stderr).toMatch(/VETOED/);
    expect((await run(`load eth0 ${pass} -P 1 --force`)).code).toBe(0);
  });
});

describe('an embedder', () => {
  test('chooses whether members stay; clean removes the temporary ones of a killed process only', async (context) => {
    const { open, embed, run } = setUp(context);
    const baseline = descriptors();
    const [lasting, temporary] = [await open(), await open({ temporary: true })];
    await lasting.load(pass, { name: 'stays' });
    await temporary.load(pass, { name: 'visits' });
    const killed = embed(
      `await chain.load(${JSON.stringify(pass)}, { name: 'orphan' }); process.kill(process.pid, 'SIGKILL');`,
      { temporary: true },
    );
    await killed.done;
    expect((await run('clean')).stdout).toMatch(/Removed orphan from eth0/);
    await lasting.change({ exactly: [{ object: pass, name: 'stays' }] });
    expect(names(lasting)).toEqual(['stays', 'visits']);
    await temporary.close();
    expect(names(lasting)).toEqual(['stays']);
    await lasting.close();
    expect(() => lasting.status()).toThrow(/closed/);
    expect([descriptors(), (await run('status')).stdout]).toEqual([baseline, expect.stringContaining('stays')]);
  });

  test("hears of another process's changes, on a link that is up or down", async (context) => {
    const { link, open, run } = setUp(context);
    const heard = [];
    (await open()).watch(({ programs }) => heard.push(programs.length));
    await run(`load eth0 ${pass}`);
    await expect.poll(() => heard).toEqual([1]);
    link.host.namespace.ip('link set eth0 down');
    await run('unload eth0 --all');
    await expect.poll(() => heard).toEqual([1, 0]);
  });

  test('is not held open, printed to or given signal handlers', async (context) => {
    const { rig, embed } = setUp(context);
    writeGatePlugin(rig);
    const body =
      "await chain.use('gate'); chain.watch(() => {})(); process.exitCode = 40 + process.listenerCount('SIGINT') + process.listenerCount('SIGTERM');";
    expect(await embed(body).done).toEqual({ code: 40, stdout: '', stderr: '' });
  });

  test('works in a worker thread', async (context) => {
    const { link } = setUp(context);
    const script = `import('@xdpchain/core').then(async ({ openChain }) => {
      const chain = await openChain('eth0', ${JSON.stringify(link.host.namespace.chainOptions)});
      await chain.load(${JSON.stringify(constant('XDP_DROP'))});
      await chain.close();
    });`;
    expect(await once(new Worker(script, { eval: true }), 'exit')).toEqual([0]);
    expect(await pings(link)).toBe(false);
  });
});
