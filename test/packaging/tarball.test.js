import { mkdirSync, readFileSync, realpathSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createRig } from '@xdpchain/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { expectOfficialPluginsToWork, installedCommand, reachablePorts, succeeded } from '../support/installed.js';
import { createScratch, ROOT, run } from '../support/npm.js';

const scratch = createScratch();
const project = scratch.folder('my project');
const command = join(project, 'node_modules/.bin/xdpchain');
/** Holds node and npm: no compiler, shell or bpftool. */
const PATH = join(scratch.path, 'bin');
const emptyCache = { PATH, npm_config_cache: join(scratch.path, 'cache') };
let tarball;

beforeAll(async () => {
  mkdirSync(PATH);
  symlinkSync(process.execPath, join(PATH, 'node'));
  symlinkSync(realpathSync((await run(ROOT, 'sh', ['-c', 'command -v npm'])).trim()), join(PATH, 'npm'));
  const packed = await run(ROOT, 'npm', ['pack', '--ignore-scripts', '--pack-destination', scratch.path]);
  tarball = join(scratch.path, packed.trim());
  await run(project, 'npm', ['install', '--ignore-scripts', '--offline', tarball], emptyCache);
}, 120_000);
afterAll(scratch.remove);

test('installs whole, with no network, scripts or compiler', async () => {
  const tree = await run(project, 'npm', ['ls', '--all']);
  expect(tree).toContain('@xdpchain/plugin-firewall');
  expect(tree).not.toMatch(/UNMET DEPENDENCY|extraneous|invalid/);
});

test('finds its objects from a path with spaces, run from / with a bare environment', async (context) => {
  const rig = createRig(context);
  const link = rig.link();
  await expectOfficialPluginsToWork(installedCommand(link.host.namespace, command, PATH), rig, link);
});

test("exports core's API and the plugins, with their types", async (context) => {
  const source = `
    import { openChain } from 'xdpchain';
    import { BpfMap } from 'xdpchain/bpf';
    import firewall from 'xdpchain/plugins/firewall';
    import { buildFrame } from 'xdpchain/testing';
    const chain = await openChain('eth0');
    await chain.use(firewall, { rules: [{ action: 'drop', proto: 'udp', dport: 53 }] });
    const map = chain.openMap('firewall', String(chain.maps('firewall')[0]));
    console.log(map instanceof BpfMap, buildFrame({}).length > 0);
    await chain.close();
    // @ts-expect-error
    export const mistake = () => chain.use(firewall, { defualt: 'pass' });`;
  writeFileSync(join(project, 'embed.ts'), source);
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types'), '--types', 'node', '--skipLibCheck'];
  await run(project, join(ROOT, 'node_modules/.bin/tsc'), ['embed.ts', '--strict', '--module', 'nodenext', ...types]);
  const link = createRig(context).link();
  const node = installedCommand(link.host.namespace, process.execPath, PATH);
  expect(succeeded(await node(join(project, 'embed.js')))).toBe('true true\n');
  expect(await reachablePorts(link, [53, 54])).toEqual([54]);
});

test("installs globally by the Containerfile's command", async (context) => {
  const [, flags] = /^RUN npm (install [^/]*) \//m.exec(readFileSync(join(ROOT, 'deploy/Containerfile'), 'utf8'));
  const prefix = join(scratch.path, 'usr local');
  await run(scratch.path, 'npm', [...flags.split(' '), '--prefix', prefix, tarball], emptyCache);
  const xdpchain = installedCommand(createRig(context).link().host.namespace, join(prefix, 'bin/xdpchain'), PATH);
  expect(await xdpchain('load', 'eth0', 'firewall')).toMatchObject({ code: 0, stderr: '' });
});

test('on a platform that it was not packed for, one message gives the fix', async (context) => {
  const built = join(project, `node_modules/xdpchain/node_modules/@xdpchain/native/prebuilds/linux-${process.arch}`);
  const other = join(dirname(built), 'linux-other');
  renameSync(built, other);
  context.onTestFinished(() => renameSync(other, built));
  const { code, stderr } = await installedCommand(createRig(context).namespace(), command, PATH)('status');
  expect(code).toBe(1);
  expect(stderr).toMatch(/^[^\n]*not built for linux-[^\n]*run: node "[^\n]*build\.js"[^\n]*\n$/);
});
