import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Ajv from 'ajv';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { COMMAND } from '../support/configured.js';

const root = join(import.meta.dirname, '../..');
const schema = JSON.parse(readFileSync(join(root, 'packages/cli/configuration.schema.json'), 'utf8'));
const isValid = new Ajv({ strict: false }).compile(schema);
const withProgram = (program) => ({ interfaces: { eth0: { programs: [program] } } });

test('the shipped schema is current; "npm run schema" writes it again', () => {
  expect(JSON.parse(execFileSync(COMMAND, ['schema'], { stdio: 'pipe' }))).toEqual(schema);
  expect(Object.keys(schema.definitions)).toEqual(readdirSync(join(root, 'plugins')));
});

test('it accepts every configuration in the docs', () => {
  const pages = readdirSync(join(root, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));
  const examples = pages
    .flatMap((page) => [...readFileSync(join(root, 'docs', page), 'utf8').matchAll(/```yaml.*?\n(.*?)```/gs)])
    .map(([, text]) => parse(text, { merge: true }))
    .map((example) => (example[0]?.plugin ? withProgram(example[0]) : example))
    .filter(({ interfaces }) => interfaces);
  expect(examples.length).toBeGreaterThan(3);
  for (const example of examples) expect(isValid(example), JSON.stringify([example, isValid.errors])).toBe(true);
});

test.each([
  [{ plugin: 'firewall', options: { blocklists: 'drop.txt', rules: [{ action: 'drop', dport: 53 }] } }, true],
  [{ object: 'a.o', actions: ['pass'] }, true],
  [{ plugin: 'third-party', options: { anything: 1 } }, true],
  [{ plugin: 'firewall', options: { blocklist: [] } }, false],
  [{ plugin: '@xdpchain/plugin-firewall', options: { default: 'deny' } }, false],
  [{ plugin: 'firewall', object: 'a.o' }, false],
  [{ object: 'a.o', priority: -1 }, false],
])('it judges %j', (program, expected) => {
  expect(isValid(withProgram(program))).toBe(expected);
});
