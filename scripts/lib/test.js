/** `test.js <guest kernels, comma-separated> [filter...]`: what scripts/test does once all is built. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { createInterface } from 'node:readline';
import { account, planGuest } from './accounting.js';

const [guestList, ...filters] = process.argv.slice(2);
const guests = guestList.split(',').filter(Boolean);
const OUTPUT = 'build/test';

async function run(label, command, args, variables = {}) {
  const env = { ...process.env, NO_COLOR: '1', ...variables };
  const child = spawn(command, args, { env, stdio: ['ignore', 'pipe', 'pipe'] });
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on('line', (line) => console.log(`[${label}] ${line}`));
  }
  const [status] = await once(child, 'close');
  return status === 0;
}

/** `kernel` is `host` or a guest's series. */
async function runTests(kernel, plan) {
  const folder = `${OUTPUT}/${kernel}`;
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/plan.json`, JSON.stringify(plan));
  const args = ['scripts/lib/run-vitest.js', `${folder}/plan.json`];
  if (kernel === 'host') await run(kernel, process.execPath, [...args, `${folder}/results.json`]);
  else {
    const command = [kernel, process.execPath, ...args, '/run/output/results.json'];
    await run(kernel, 'scripts/guest', command, { XDPCHAIN_GUEST_OUTPUT: folder });
  }
  if (existsSync(`${folder}/results.json`)) return JSON.parse(readFileSync(`${folder}/results.json`, 'utf8'));
  return [{ file: 'the test run', name: 'ended without results', state: 'failed' }];
}

rmSync(OUTPUT, { recursive: true, force: true });
const downloads = Promise.all(guests.map((series) => run(series, 'scripts/guest', [series])));
const linted = await run('lint', 'node_modules/.bin/biome', ['check', '--colors=off', '.']);
const runs = { host: await runTests('host', { filters }) };
await downloads;
const files = planGuest(runs.host);
await Promise.all(
  (files.length ? guests : []).map(async (series) => {
    runs[series] = await runTests(series, { files });
  }),
);

const { passed, failures, notRun } = account(runs, guests.length > 1);
if (!linted) failures.push('biome check');
if (runs.host.length === 0) failures.push(`no test file matches ${filters.join(' ')}`);
console.log();
for (const [kernel, results] of Object.entries(runs)) {
  const count = (state) => results.filter((result) => result.state === state).length;
  const name = kernel === 'host' ? `This kernel (${release()})` : `Debian's ${kernel}`;
  console.log(`${name}: passes ${count('passed')}, failures ${count('failed')}, skips ${count('skipped')}`);
}
for (const [title, reason] of notRun) console.log(`Not run (${reason}): ${title}`);
for (const failure of failures) console.log(`FAILED ${failure}`);
console.log(`${passed} passed, ${failures.length} failed`);
process.exitCode = failures.length ? 1 : 0;
