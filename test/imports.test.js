// Imports point one way, as docs/architecture.md lays them out.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from './support/npm.js';
import { sourcesOf } from './support/sources.js';

const PUBLIC = /^@xdpchain\/core(\/bpf)?$/;
const MAY_IMPORT = [
  ['native', /^$/],
  ['packages/bpf', /^@xdpchain\/native$/],
  ['packages/core', /^@xdpchain\/bpf$/],
  ['packages/cli', /^@xdpchain\/core(\/|$)/],
  ['packages/testing', PUBLIC],
  ...readdirSync(join(ROOT, 'plugins')).map((name) => [`plugins/${name}`, PUBLIC]),
];

const importsOf = (text) => [...text.matchAll(/(?:\bfrom |\bimport[ (])'([^']+)'/g)].map(([, specifier]) => specifier);

test.for(MAY_IMPORT)('%s imports only what lies below it, and declares it', ([folder, allowed]) => {
  const { dependencies, peerDependencies } = JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'));
  const declared = Object.keys({ ...dependencies, ...peerDependencies });
  const isAllowed = (path, specifier) => {
    if (specifier.startsWith('node:')) return true;
    if (specifier.startsWith('.')) return !relative(folder, join(dirname(path), specifier)).startsWith('..');
    if (specifier.startsWith('@xdpchain/') && !allowed.test(specifier)) return false;
    return declared.some((name) => `${specifier}/`.startsWith(`${name}/`));
  };
  const imports = sourcesOf(folder).flatMap(({ path, text }) => importsOf(text).map((specifier) => [path, specifier]));
  expect(imports.length).toBeGreaterThan(0);
  expect(imports.filter(([path, specifier]) => !isAllowed(path, specifier))).toEqual([]);
});

test('core names no plugin', () => {
  const naming = sourcesOf('packages/core').filter(({ text }) => /firewall|balancer|plugin-(logger|bench)/i.test(text));
  expect(naming.map(({ path }) => path)).toEqual([]);
});
