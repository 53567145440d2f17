import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';

const MODULES = fileURLToPath(new URL('../../../node_modules', import.meta.url));

function setUp(context) {
  const rig = createRig(context);
  const namespace = rig.namespace();
  return { rig, namespace, xdpchain: (...args) => namespace.xdpchain(args, { cwd: rig.directory }) };
}

test('lists good, incompatible and broken plugins, and imports none', async (context) => {
  const { rig, xdpchain } = setUp(context);
  const install = (name, core, source) => {
    const manifest = { name: `xdpchain-plugin-${name}`, version: '2.0.0', type: 'module', xdpchain: { name, core } };
    rig.file(`node_modules/${manifest.name}/package.json`, JSON.stringify(manifest));
    if (source) rig.file(`node_modules/${manifest.name}/index.js`, source);
  };
  install('good', '*', 'process.exit(7)');
  install('future', '>=99', 'process.exit(7)');
  install('unbuilt', '*');
  rig.file('node_modules/xdpchain-plugin-torn/package.json', '{ "name": \x1b[31m');

  const { core, plugins } = JSON.parse((await xdpchain('plugins', '--json', '--plugin-path', '.')).stdout);
  const own = plugins.filter((plugin) => plugin.package.startsWith('xdpchain-plugin-'));
  expect(own).toMatchObject([
    { name: 'future', state: 'incompatible', problem: expect.stringContaining(`>=99, and this is ${core}`) },
    { name: 'good', version: '2.0.0', state: 'ok', problem: null },
    { name: 'unbuilt', state: 'broken', problem: expect.stringContaining('index.js') },
    { name: null, package: 'xdpchain-plugin-torn', state: 'broken' },
  ]);
  const { code, stdout } = await xdpchain('plugins', '--plugin-path', '.');
  expect(code).toBe(0);
  expect(stdout).toMatch(/^bench +\S+ +\S+ +ok +@xdpchain\/plugin-bench +bench, monitor$/m);
  expect(stdout).not.toContain('\x1b');
  expect((await xdpchain('plugins')).stdout).not.toContain('good');
});

test('init writes a plugin that builds and passes its own test', async (context) => {
  const { rig, namespace, xdpchain } = setUp(context);
  const made = JSON.parse((await xdpchain('plugins', 'init', 'new/Café Filter', '--json')).stdout);
  const cwd = join(rig.directory, 'new/Café Filter');
  expect(made).toMatchObject({ name: 'cafe-filter', package: 'xdpchain-plugin-cafe-filter', directory: cwd });
  expect(made.files).toContain('.gitignore');
  for (const file of made.files) expect(readFileSync(join(cwd, file), 'utf8')).not.toMatch(/my.plugin/);
  const { devDependencies } = JSON.parse(readFileSync(join(cwd, 'package.json'), 'utf8'));
  expect(existsSync(join(devDependencies['@xdpchain/testing'].replace('file:', ''), 'include'))).toBe(true);

  symlinkSync(MODULES, join(cwd, 'node_modules'));
  const { code, stdout, stderr } = await namespace.run('npm', ['test'], { cwd });
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toMatch(/pass 2\n/);
});

test('init overwrites nothing, and refuses names that could not work', async (context) => {
  const { rig, xdpchain } = setUp(context);
  const mine = rig.file('used/README.md', 'mine');
  expect(await xdpchain('plugins', 'init', 'used')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has README.md'),
  });
  expect([readdirSync(join(rig.directory, 'used')), readFileSync(mine, 'utf8')]).toEqual([['README.md'], 'mine']);
  for (const args of [['status'], ['xdpchain-plugin-firewall'], ['123'], ['x', '--name', "a'b"]]) {
    const { code, stderr } = await xdpchain('plugins', 'init', ...args);
    expect([code, stderr]).toEqual([2, expect.stringContaining('--name')]);
  }
  rig.file('blocked/test', 'a file where a folder must go');
  expect((await xdpchain('plugins', 'init', 'blocked')).stderr).toContain('INIT_FAILED');
  expect(existsSync(join(rig.directory, 'blocked/package.json'))).toBe(false);
  mkdirSync(join(rig.directory, 'empty'));
  expect((await xdpchain('plugins', 'init', 'empty', '--published')).stdout).toContain('cd ./empty\n');
  expect(readFileSync(join(rig.directory, 'empty/package.json'), 'utf8')).not.toContain('file:');
});
