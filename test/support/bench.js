/** What the benchmarks share: interleaved timing, and results printed beside their targets. */
import { appendFileSync } from 'node:fs';
import { basename } from 'node:path';

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/**
 * Calls each function of `subjects` once a round, so that a busy moment costs them all alike, and returns the median of
 * what each returned, by name. `pick` chooses another summary, such as `(values) => Math.min(...values)`.
 */
export async function interleave(subjects, { rounds = 9, pick = median } = {}) {
  const samples = Object.keys(subjects).map((name) => [name, []]);
  for (let round = 0; round < rounds; round++) {
    for (const [name, values] of round % 2 ? samples.toReversed() : samples) values.push(await subjects[name]());
  }
  return Object.fromEntries(samples.map(([name, values]) => [name, pick(values)]));
}

/** How long `work` takes, in milliseconds. */
export async function elapsed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/**
 * Prints and records one result. `unit` is `x` for a ratio, and `detail` gives the figures behind it:
 *
 *     report('Ten members against libxdp, packet rate', 3.4, { atLeast: 2.5, detail: '5.2 ns against 17.7 ns' });
 */
export function report(name, value, { unit = 'x', atLeast, atMost, detail } = {}) {
  const show = (figure) => `${Number(figure.toPrecision(3))}${unit === 'x' ? '' : ' '}${unit}`;
  const targets = [];
  if (atLeast !== undefined) targets.push(`at least ${show(atLeast)}`);
  if (atMost !== undefined) targets.push(`at most ${show(atMost)}`);
  const met = value >= (atLeast ?? -Infinity) && value <= (atMost ?? Infinity);
  const outcome = targets.length === 0 ? 'info' : met ? 'met' : 'MISSED';
  const target = targets.length ? ` (target: ${targets.join(', ')})` : '';
  record({ name, outcome, value, unit, atLeast, atMost, detail }, `${show(value)}${target}`);
}

/** For a comparison that can't be made here, such as one whose peer is not installed. */
export function reportSkipped(name, reason) {
  record({ name, outcome: 'skipped', detail: reason }, 'not measured');
}

function record(result, text) {
  console.log(`${result.outcome.padEnd(8)}${result.name}: ${text}${result.detail ? `; ${result.detail}` : ''}`);
  const file = process.env.XDPCHAIN_BENCH_RESULTS;
  if (file) appendFileSync(file, `${JSON.stringify({ area: basename(process.argv[1], '.bench.js'), ...result })}\n`);
}
