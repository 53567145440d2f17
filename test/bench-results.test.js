import { expect, test } from 'vitest';
import { drawChart, toBencherFormat } from '../scripts/lib/bench-results.js';

const machine = { cpu: 'Test CPU', cores: 2, kernel: '6.1.0-1-amd64' };
const results = [
  { area: 'core', name: 'Rate <10> & up', outcome: 'met', value: 5, unit: 'x', atLeast: 2.5 },
  { area: 'core', name: 'Adding', outcome: 'MISSED', value: 100, unit: 'ms', atMost: 50 },
  { area: 'logger', name: 'Capture', outcome: 'info', value: 1.5, unit: 'Mpps' },
  { area: 'logger', name: 'Against a peer', outcome: 'skipped', detail: 'no peer' },
];

test("results are stored in Bencher's units, without those that were skipped", () => {
  expect(toBencherFormat(results)).toEqual({
    'core: Rate <10> & up': { ratio: { value: 5 } },
    'core: Adding': { latency: { value: 1e8 } },
    'logger: Capture': { throughput: { value: 1.5e6 } },
  });
});

test('the chart has a bar for each target, with misses on the other side', () => {
  const svg = drawChart(results, machine);
  const bars = [...svg.matchAll(/<rect x="([\d.]+)" width="([\d.]+)"/g)].map((match) => match.slice(1).map(Number));
  const [[metStart, metWidth], [missedStart, missedWidth]] = bars;
  expect(bars).toHaveLength(2);
  expect([missedStart + missedWidth, missedWidth]).toEqual([metStart, metWidth]);
  expect(svg).toContain('100 ms (≤ 50 ms), missed');
  expect(svg).toContain('Rate &#60;10&#62; &#38; up');
});
