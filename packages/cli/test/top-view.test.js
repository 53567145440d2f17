import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HISTORY_LENGTH, Meter } from '../dist/top/meter.js';
import { abbreviate, renderLines, renderScreen, sparkline } from '../dist/top/render.js';

/** Members as `[name, id, packets dropped]`. */
const reading = (time, members, metrics = {}) => ({
  time,
  status: { programs: members.map(([name, id]) => ({ name, id })) },
  stats: members.map(([name, id, packets]) => ({
    name,
    id,
    verdicts: { XDP_DROP: { packets, bytes: packets * 100 } },
  })),
  metrics,
});
const drops = (members) => members.map(({ verdicts }) => verdicts.XDP_DROP.packets);

test('rates follow a member through a replacement and a reset, and tell namesakes apart', () => {
  const meter = new Meter();
  const next = (time, first, second) => meter.next(reading(time, [first, second]));
  expect(drops(next(1, ['a', 1, 500], ['a', 2, 7]))).toEqual([0, 0]);
  expect(drops(next(3, ['a', 1, 700], ['a', 2, 9]))).toEqual([100, 1]);
  const last = next(4, ['a', 3, 750], ['a', 2, 4]);
  expect(drops(last)).toEqual([50, 4]);
  expect(last[0]).toMatchObject({ history: [100, 50], total: { packets: 50, bytes: 5000 } });
});

test('the history stays short', () => {
  const meter = new Meter();
  const all = Array.from({ length: 100 }, (_, time) => meter.next(reading(time, [['a', 1, time]])));
  expect(all.at(-1)[0].history).toHaveLength(HISTORY_LENGTH);
});

test("a plugin's headline counters become rates, and its gauges stay values", () => {
  const metrics = (value) => ({
    a: [
      { name: 'hits_total', type: 'counter', headline: true, samples: [{ labels: { list: 'my list' }, value }] },
      { name: 'flows', type: 'gauge', headline: true, samples: [{ value }] },
      { name: 'minor', type: 'gauge', samples: [{ value }] },
    ],
  });
  const meter = new Meter();
  meter.next(reading(1, [['a', 1, 0]], metrics(10)));
  const members = meter.next(reading(3, [['a', 1, 1]], metrics(30)));
  expect(renderLines([{ name: 'eth0', members }], 'T')).toBe(
    'T eth0 a XDP_DROP=0.5 bytes=50 hits[my\\x20list]=10 flows=30',
  );
});

test('numbers have three digits, and bars are scaled to the peak', () => {
  expect([0, 0.004, 7, 999.4, 999.6, 12_345_678].map(abbreviate)).toEqual(['0', '0', '7', '999', '1k', '12.3M']);
  expect(sparkline([0, 1, 500, 1000])).toBe('▁▂▅█');
});

test('any names fit any terminal, and drive none', () => {
  const names = fc.array(fc.string({ unit: 'binary-ascii', maxLength: 60 }), { maxLength: 40 });
  const size = fc.integer({ min: 1, max: 150 });
  const property = fc.property(names, size, size, fc.integer(), (list, columns, rows, scroll) => {
    const members = new Meter().next(
      reading(
        1,
        list.map((name, id) => [name, id, 1]),
      ),
    );
    const interfaces = [{ name: list[0] ?? '', mode: 'native', engine: 'fused', members, note: null }];
    const [lines] = renderScreen(interfaces, { columns, rows, colour: false, title: 'top' }, scroll);
    expect(lines.length).toBeLessThanOrEqual(rows);
    for (const line of lines) expect(line).toMatch(new RegExp(`^\\P{Cc}{0,${columns}}$`, 'u'));
    expect(renderLines(interfaces, 'T').split('\n')).toHaveLength(Math.max(1, list.length));
  });
  fc.assert(property, { seed: 9, numRuns: 60 });
});
