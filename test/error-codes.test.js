// The manual is the catalogue of error codes: every code that is thrown has a row, and every row's code is thrown.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from './support/npm.js';
import { sourcesOf } from './support/sources.js';

const matches = (text, pattern) => [...text.matchAll(pattern)].map(([, code]) => code);
const documentedIn = (page) => matches(readFileSync(join(ROOT, page), 'utf8'), /^\| `([A-Z_]+)` +\|/gm);
const sourceOf = (folders) =>
  folders
    .flatMap(sourcesOf)
    .map(({ text }) => text)
    .join('\n');

const SHARED = ['native', 'packages/bpf', 'packages/core', 'packages/cli'];
const PAGES = [
  ['docs/errors.md', SHARED],
  ...readdirSync(join(ROOT, 'plugins')).map((name) => [`docs/plugins/${name}.md`, [`plugins/${name}`]]),
];

test.for(PAGES)('%s and the source have the same codes', ([page, folders]) => {
  const source = sourceOf(folders);
  const thrown = matches(source, /(?:XdpchainError\(|\bfail\(|\bsuper\(|\bcode: )\s*'([A-Z_]+)'/g);
  const known = [...documentedIn(page), ...documentedIn('docs/errors.md')];
  expect(thrown.length).toBeGreaterThan(0);
  expect(thrown.filter((code) => !known.includes(code))).toEqual([]);
  expect(documentedIn(page).filter((code) => !source.includes(`'${code}'`))).toEqual([]);
});
