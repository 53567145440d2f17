import { expect, test } from 'vitest';
import { account, planGuest } from '../scripts/lib/accounting.js';

const result = (id, state, note, file = 'a.test.js') => ({ file, id, name: id, state, note });
const noVlan = result('tags', 'skipped', 'missing feature: vlan');

test('guests run the kernel tests and what the host could not', () => {
  const host = [
    noVlan,
    result('other', 'passed'),
    result('list', 'skipped', 'missing input: a list', 'b.test.js'),
    result('load', 'passed', undefined, 'c.kernel.test.js'),
  ];
  expect(planGuest(host)).toEqual([{ file: 'a.test.js', testIds: ['tags'] }, { file: 'c.kernel.test.js' }]);
});

test('a test that lacks a feature must run on some kernel', () => {
  expect(account({ host: [noVlan], 6.1: [result('tags', 'passed')] }, true)).toMatchObject({ passed: 1, failures: [] });
  expect(account({ host: [noVlan], 6.1: [] }, true).failures).toEqual([expect.stringContaining('ran on no kernel')]);
  expect(account({ host: [noVlan] }, false)).toMatchObject({ failures: [], notRun: { size: 1 } });
});

test('a skip must name what is missing', () => {
  const host = [result('a', 'skipped'), result('b', 'skipped', 'flaky'), result('c', 'skipped', 'missing input: x')];
  expect(account({ host }, true)).toMatchObject({ failures: { length: 2 }, notRun: { size: 1 } });
});

test('a failure comes with the start of its error', () => {
  const errors = [`expected 1 to be 0\n\n${'x'.repeat(1000)}\n${'more\n'.repeat(100)}`];
  const [failure] = account({ host: [{ ...result('leak', 'failed'), errors }] }, true).failures;
  expect(failure).toMatch(/^host: a.test.js > leak\n {2}expected 1 to be 0\n {2}x{200}(\n {2}more){18}$/);
});
