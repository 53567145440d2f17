/** Decides what the guests must run, and whether each skip is accounted for. */

const lacksFeature = ({ state, note }) => state === 'skipped' && /^missing feature: \S/.test(note ?? '');
const lacksInput = ({ state, note }) => state === 'skipped' && /^missing input: \S/.test(note ?? '');

/** The summary says why a test failed, since a CI may keep only the end of the log. */
const excerpt = ({ errors = [] }) =>
  errors
    .flatMap((error) => error.split('\n'))
    .filter((line) => line.trim())
    .slice(0, 20)
    .map((line) => line.slice(0, 200));

/** Every kernel test file, and from other files the tests that the host's kernel could not run. */
export function planGuest(hostResults) {
  const files = [...new Set(hostResults.filter(({ id }) => id).map(({ file }) => file))];
  return files.flatMap((file) => {
    if (file.endsWith('.kernel.test.js')) return [{ file }];
    const testIds = hostResults.filter((result) => result.file === file && lacksFeature(result)).map(({ id }) => id);
    return testIds.length ? [{ file, testIds }] : [];
  });
}

/**
 * `runs` holds each kernel's results, by its name. A skip must name a missing feature or input. When `complete`, which
 * means that every guest ran, a test that lacked a feature must also have run on some other kernel.
 */
export function account(runs, complete) {
  const results = Object.entries(runs).flatMap(([kernel, tests]) => tests.map((test) => ({ kernel, ...test })));
  const failures = [];
  const notRun = new Map();
  for (const result of results) {
    const title = `${result.file} > ${result.name}`;
    if (result.state === 'passed') continue;
    if (result.state === 'failed') failures.push([`${result.kernel}: ${title}`, ...excerpt(result)].join('\n  '));
    else if (lacksInput(result)) notRun.set(title, result.note);
    else if (!lacksFeature(result)) failures.push(`${result.kernel}: ${title} did not run, and names nothing missing`);
    else if (results.every((other) => other.id !== result.id || lacksFeature(other))) {
      if (complete) failures.push(`${result.kernel}: ${title} ran on no kernel (${result.note})`);
      else notRun.set(title, result.note);
    }
  }
  return { passed: results.filter(({ state }) => state === 'passed').length, failures, notRun };
}
