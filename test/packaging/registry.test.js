import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createRig } from '@xdpchain/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { expectOfficialPluginsToWork, installedCommand, reachablePorts, succeeded } from '../support/installed.js';
import { createScratch, ROOT, run, snapshot, startRegistry } from '../support/npm.js';

const scratch = createScratch();
const project = scratch.folder('my project');
const command = join(project, 'node_modules/.bin/xdpchain');
const inNamespaceOf = ({ host }) => installedCommand(host.namespace, command, dirname(process.execPath));
const npm = (cwd, ...args) => run(cwd, 'npm', args, registry.env);
let registry;

beforeAll(async () => {
  const repository = join(scratch.path, 'repository');
  [registry] = await Promise.all([startRegistry(scratch.path), snapshot(repository, { built: true })]);
  const publish = ['publish', 'from-package', '--yes', '--ignore-scripts', '--registry', registry.url];
  await run(repository, join(ROOT, 'node_modules/.bin/lerna'), publish, { ...registry.env, NX_DAEMON: 'false' });
  const plugins = readdirSync(join(ROOT, 'plugins')).map((name) => `@xdpchain/plugin-${name}`);
  await npm(project, 'install', '--ignore-scripts', '@xdpchain/cli', ...plugins);
}, 300_000);

afterAll(() => {
  registry?.stop();
  scratch.remove();
});

test('the packages that lerna publishes install and work, each with a licence and a README', async (context) => {
  const rig = createRig(context);
  const link = rig.link();
  await expectOfficialPluginsToWork(inNamespaceOf(link), rig, link);
  const scope = join(project, 'node_modules/@xdpchain');
  const wanted = readdirSync(scope).flatMap((name) => [`${name}/LICENSE`, `${name}/README.md`]);
  expect(wanted.filter((path) => !existsSync(join(scope, path)))).toEqual([]);
});

test('a new plugin builds, passes its test, is published and loads by name', { timeout: 300_000 }, async (context) => {
  const link = createRig(context).link();
  const xdpchain = inNamespaceOf(link);
  const source = join(scratch.path, 'No DNS');
  succeeded(await xdpchain('plugins', 'init', source));
  await npm(source, 'install');
  expect(await npm(source, 'test')).toMatch(/pass 2\n.* fail 0\n/);
  await npm(source, 'publish');
  await npm(project, 'install', '--ignore-scripts', 'xdpchain-plugin-no-dns');

  expect(succeeded(await xdpchain('plugins'))).toMatch(/^no-dns +0\.1\.0 +.*ok/m);
  succeeded(await xdpchain('load', 'eth0', 'no-dns', '--replace', '--set', 'port=55'));
  expect(await reachablePorts(link, [55, 56])).toEqual([56]);
  expect(JSON.parse(succeeded(await xdpchain('no-dns', 'stats', 'eth0', '--json')))).toEqual({ dropped: 1 });

  await npm(project, 'uninstall', 'xdpchain-plugin-no-dns');
  expect(succeeded(await xdpchain('status'))).toContain('no-dns');
  succeeded(await xdpchain('unload', 'eth0', '--name', 'no-dns'));
  expect(await reachablePorts(link, [55])).toEqual([55]);
});
