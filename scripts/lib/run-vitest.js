/**
 * `run-vitest.js <plan> <results>`: runs part of the suite and writes each test's outcome, on the host or in a guest.
 * The plan is JSON: `{ filters }` for files by part of their path, or `{ files: [{ file, testIds? }] }`.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { createVitest } from 'vitest/node';

const [planFile, resultsFile] = process.argv.slice(2);
const plan = JSON.parse(readFileSync(planFile, 'utf8'));
const vitest = await createVitest('test', {
  watch: false,
  allowOnly: false,
  reporters: [['default', { summary: false }]],
});
await vitest.standalone();
const specifications = plan.files
  ? plan.files.map(({ file, testIds }) => vitest.getRootProject().createSpecification(resolve(file), { testIds }))
  : await vitest.globTestSpecifications(plan.filters);
const { testModules, unhandledErrors } = await vitest.runTestSpecifications(specifications);

function describeError({ message, diff, stacks = [] }) {
  const places = stacks.slice(0, 3).map(({ file, line }) => `at ${relative('.', file)}:${line}`);
  return [message, ...places, diff ?? ''].join('\n').trim();
}

const results = unhandledErrors.map((error) => ({ file: 'unhandled error', name: error.message, state: 'failed' }));
for (const module of testModules) {
  const file = relative('.', module.moduleId);
  const chosen = plan.files?.find((entry) => entry.file === file).testIds;
  for (const test of module.children.allTests()) {
    if (chosen && !chosen.includes(test.id)) continue;
    const { state, note, errors = [] } = test.result();
    results.push({ file, id: test.id, name: test.fullName, state, note, errors: errors.map(describeError) });
  }
  for (const suite of [module, ...module.children.allSuites()]) {
    for (const { message } of suite.errors()) results.push({ file, name: message, state: 'failed' });
  }
}
writeFileSync(resultsFile, JSON.stringify(results));
await vitest.close();
process.exit();
