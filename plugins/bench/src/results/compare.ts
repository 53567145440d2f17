import { formatTable, printable, XdpchainError } from '@xdpchain/core';
import type { Metric, Results } from './bmf.js';

export interface Thresholds {
  /** The worsening that is allowed. */
  percent: number;
  /** Latencies that differ by less are equal: a program of one nanosecond doubles with the placement of its code. */
  nanoseconds: number;
}

export interface Comparison {
  name: string;
  measure: 'latency' | 'throughput';
  before: Metric | null;
  after: Metric | null;
  /** Null where one side is absent, or the first is 0. */
  changePercent: number | null;
  outcome: 'regressed' | 'improved' | 'unchanged' | 'added' | 'removed';
}

/** Compares the measures whose direction is known. */
export function compareResults(before: Results, after: Results, thresholds: Thresholds): Comparison[] {
  const metricOf = (results: Results, name: string, measure: string): Metric | null =>
    (Object.hasOwn(results, name) && results[name]?.[measure]) || null;
  const comparisons: Comparison[] = [];
  for (const name of new Set([...Object.keys(before), ...Object.keys(after)])) {
    for (const measure of ['latency', 'throughput'] as const) {
      const old = metricOf(before, name, measure);
      const now = metricOf(after, name, measure);
      const pair = { name, measure, before: old, after: now };
      if (old && now) {
        const changePercent = old.value ? Number((((now.value - old.value) / old.value) * 100).toFixed(2)) : null;
        comparisons.push({ ...pair, changePercent, outcome: judge(measure, old.value, now.value, thresholds) });
      } else if (old || now) {
        comparisons.push({ ...pair, changePercent: null, outcome: old ? 'removed' : 'added' });
      }
    }
  }
  if (!comparisons.some((comparison) => comparison.before && comparison.after)) {
    const message = 'The two results have no benchmark in common. Give both runs one name with "bench run --name".';
    throw new XdpchainError('BENCH_RESULTS', message);
  }
  return comparisons;
}

function judge(measure: string, before: number, after: number, thresholds: Thresholds): Comparison['outcome'] {
  const worsening = measure === 'latency' ? after - before : before - after;
  const allowed = Math.max((before * thresholds.percent) / 100, measure === 'latency' ? thresholds.nanoseconds : 0);
  if (Math.abs(worsening) <= allowed) return 'unchanged';
  return worsening > 0 ? 'regressed' : 'improved';
}

export function formatComparisons(comparisons: Comparison[]): string {
  const show = (metric: Metric | null, measure: string): string => {
    if (!metric) return '-';
    const { value, lower_value: lower, upper_value: upper } = metric;
    const range = lower != null && upper != null ? ` (${lower.toFixed(1)} to ${upper.toFixed(1)})` : '';
    return `${value.toFixed(1)}${measure === 'latency' ? ' ns' : '/s'}${range}`;
  };
  return formatTable(
    ['Benchmark', 'Before', 'After', 'Change', 'Outcome'],
    comparisons.map(({ name, measure, before, after, changePercent: change, outcome }) => [
      printable(name),
      show(before, measure),
      show(after, measure),
      change === null ? '-' : `${change > 0 ? '+' : ''}${change.toFixed(1)}%`,
      outcome,
    ]),
  );
}
