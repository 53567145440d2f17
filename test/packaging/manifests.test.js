import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/npm.js';

const read = (...path) => JSON.parse(readFileSync(join(ROOT, ...path), 'utf8'));
const lock = Object.entries(read('package-lock.json').packages);
const workspaces = lock.filter(([, { link }]) => link).map(([, { resolved }]) => read(resolved, 'package.json'));

// npm leaves a workspace's own node_modules out of the root's bundle.
test('the root depends on each workspace and on all that they depend on, so nothing is nested', () => {
  const needed = workspaces.flatMap(({ name, dependencies = {} }) => [name, ...Object.keys(dependencies)]);
  expect(Object.keys(read('package.json').dependencies).sort()).toEqual([...new Set(needed)].sort());
  const nested = lock.filter(([path, { dev }]) => /^(?!node_modules).*node_modules/.test(path) && !dev);
  expect(nested.map(([path]) => path)).toEqual([]);
});

test('the lock file names no registry', () => {
  expect(lock.filter(([, { resolved = '' }]) => resolved.includes('://'))).toEqual([]);
});

test('no published package needs an install script', () => {
  for (const { name, scripts = {} } of workspaces) {
    expect(Object.keys(scripts).join(' '), name).not.toMatch(/install/);
  }
});
