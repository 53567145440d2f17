import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { z } from 'zod';
import { SourceDocument } from '../dist/config/document.js';
import { problemsOf } from '../dist/config/issues.js';

const parse = (text) => new SourceDocument('c.yaml', text);

describe('SourceDocument', () => {
  test('reads what YAML and JSON writers write', () => {
    const key = fc.stringMatching(/^[a-z0-9.:#-]{1,6}$/);
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.oneof(fc.integer(), fc.boolean(), fc.string()),
        fc.array(tie('value')),
        fc.dictionary(key, tie('value')),
      ),
    }));
    const property = fc.property(fc.dictionary(key, value), (data) => {
      for (const text of [stringify(data), JSON.stringify(data), JSON.stringify(data, null, '\t')]) {
        expect(parse(text).value).toEqual(data);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  test('keeps keys and 64-bit numbers as they were written', () => {
    expect(parse('010: 18446744073709551615\n1.10: no').value).toEqual({ '010': '18446744073709551615', '1.10': 'no' });
  });

  test('follows aliases and merges to the line that holds the value', () => {
    const document = parse('a: &base\n  x: 1\n  y: 2\nb:\n  y: 3\n  <<: *base\nc: *base\n');
    expect(document.value).toEqual({ a: { x: 1, y: 2 }, b: { x: 1, y: 3 }, c: { x: 1, y: 2 } });
    const paths = ['b.x', 'b.y', 'c.y', 'b.absent'].map((path) => path.split('.'));
    expect(paths.map((path) => document.problem(path, '').line)).toEqual([2, 5, 3, 4]);
  });

  const doubling = Array.from({ length: 25 }, (_, n) => `a${n + 1}: &a${n + 1} [*a${n}, *a${n}]`).join('\n');
  const deepening = Array.from({ length: 40 }, (_, n) => `a${n + 1}: &a${n + 1} [*a${n}]`).join('\n');
  test.each([
    ['a: 1\nb: 2\na: 3', 'c.yaml:3:1: a: repeats the key on line 1'],
    ['a:\n\tb: 1', 'c.yaml:2:1: YAML is indented with spaces'],
    ['a: 1\n---\nb: 1', 'c.yaml:3:1: a configuration is one document'],
    ['a: !tcp', 'quote a value that starts with "!"'],
    ['a: &x [*x]', 'a[0]: no anchor &x'],
    ['{"a": [1, 2}', 'c.yaml:1:12: '],
    ['a: B\ufffdro.txt', 'c.yaml:1:4: a: holds bytes that are not UTF-8'],
    ['__proto__: {}', '__proto__: unknown key'],
    ['"\\e[2J": 1\n"\\e[2J": 1', '\\x1b[2J: repeats'],
    ['['.repeat(1_000_000), 'nested deeper than 32 levels'],
    [`a0: &a0 1\n${doubling}`, 'more than 1000000 values'],
    [`a0: &a0 1\n${deepening}`, 'nested deeper than 32 levels'],
  ])('refuses case %#', (text, message) => {
    expect(() => parse(text)).toThrow(message);
  });

  test('gives a value or a placed error for any text', () => {
    const piece = fc.constantFrom(...'[ ] { } , a 1 *x &x << ? ! !!set !!omap !!pairs !!binary " # | --- %'.split(' '));
    const gap = fc.constantFrom('', ' ', ': ', '- ', '\n', '\n  ', '\t');
    const property = fc.property(fc.array(fc.tuple(piece, gap)), (pieces) => {
      try {
        parse(pieces.flat().join(''));
      } catch (error) {
        expect(error.message).toMatch(/^c\.yaml:\d+:\d+: /);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 3000 });
  });
});

test('problemsOf words each issue, and finds the keys that a lax schema would drop', () => {
  const port = z.int().max(65535);
  const rule = z.object({ action: z.enum(['pass', 'drop']), dport: z.union([port, z.array(port)]).optional() });
  const schema = z.strictObject({ rules: z.array(rule).default([]), blocklists: z.array(z.string()).optional() });
  const document = parse(`blockList: []
rules:
  - { action: deny, dprot: 1 }
  - dport:
      - 53
      - http
blocklists: {}`);
  const problems = problemsOf(document, [], schema, schema.safeParse(document.value).error.issues);
  expect(problems.map(({ line, key, message }) => `${line} ${key}: ${message}`).sort()).toEqual([
    '1 blockList: unknown key; did you mean "blocklists"?',
    '3 rules[0].action: expected pass, drop, not "deny"',
    '3 rules[0].dprot: unknown key; the keys here are action, dport',
    '4 rules[1].action: this key is required',
    '6 rules[1].dport[1]: expected a number, not "http"',
    '7 blocklists: expected a list, not a mapping',
  ]);
});
