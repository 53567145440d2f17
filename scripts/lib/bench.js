/**
 * `npm run bench [area...]`: runs test/bench/<area>.bench.js one at a time, and records the results in build/bench.
 * Once every area has a record there, it draws docs/performance.svg from the latest of each.
 */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { fileURLToPath } from 'node:url';
import { drawChart, toBencherFormat } from './bench-results.js';

process.chdir(fileURLToPath(new URL('../..', import.meta.url)));
const known = readdirSync('test/bench').flatMap((file) => file.match(/^(.+)\.bench\.js$/)?.[1] ?? []);
const areas = process.argv.length > 2 ? process.argv.slice(2) : known;
const unknown = areas.find((area) => !known.includes(area));
if (unknown !== undefined) {
  console.error(`There is no benchmark named ${unknown}. The areas are: ${known.join(', ')}.`);
  process.exit(2);
}

const machine = { cpu: cpus()[0].model, cores: cpus().length, kernel: release(), node: process.version };
console.log(`${machine.cpu}, ${machine.cores} cores, Linux ${machine.kernel}, Node.js ${machine.node}`);
mkdirSync('build/bench', { recursive: true });
const recordFile = (area) => `${process.cwd()}/build/bench/${area}.jsonl`;
const resultsOf = (area) =>
  readFileSync(recordFile(area), 'utf8')
    .trim()
    .split('\n')
    .slice(1)
    .map((line) => JSON.parse(line));
const outcomes = [];
for (const area of areas) {
  console.log(`\n== ${area}`);
  const file = recordFile(area);
  writeFileSync(file, `${JSON.stringify({ version: 1, area, date: new Date().toISOString(), machine })}\n`);
  const env = { ...process.env, XDPCHAIN_BENCH_RESULTS: file };
  const { status } = spawnSync(process.execPath, [`test/bench/${area}.bench.js`], { stdio: 'inherit', env });
  if (status !== 0) outcomes.push('failed');
  outcomes.push(...resultsOf(area).map((result) => result.outcome));
}

const recorded = known.filter((area) => existsSync(recordFile(area)));
const results = recorded.flatMap(resultsOf);
const chart = recorded.length === known.length ? 'docs/performance.svg' : 'build/bench/performance.svg';
writeFileSync('build/bench/results.json', `${JSON.stringify(toBencherFormat(results), null, 2)}\n`);
writeFileSync(chart, drawChart(results, machine));
console.log(`\nWrote build/bench/results.json (Bencher Metric Format) and ${chart}`);

const count = (outcome) => outcomes.filter((each) => each === outcome).length;
console.log(`${count('met')} targets met, ${count('MISSED')} missed, ${count('skipped')} not measured`);
if (count('failed')) console.error(`${count('failed')} of the benchmarks failed to run`);
process.exitCode = count('failed') || count('MISSED') ? 1 : 0;
