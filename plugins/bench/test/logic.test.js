import bench, { makeFlows } from '@xdpchain/plugin-bench';
import { checksum } from '@xdpchain/testing';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { listHas } from '../dist/modes/prepare.js';
import { since } from '../dist/monitor/counts.js';
import { formatInterval, formatSummary } from '../dist/monitor/output.js';
import { activeEntries } from '../dist/monitor/per-cpu.js';
import { compareResults } from '../dist/results/compare.js';
import { spreadOf } from '../dist/timing/spread.js';

const SEEDED = { seed: 7, numRuns: 60 };

describe('made-up flows', () => {
  test('are distinct, inside their prefix, and have right checksums', () => {
    const options = fc.record({
      ipv6: fc.boolean(),
      protocol: fc.constantFrom('udp', 'tcp'),
      flows: fc.integer({ min: 1, max: 80 }),
      size: fc.integer({ min: 74, max: 300 }),
      hostBits: fc.integer({ min: 0, max: 8 }),
    });
    const holds = ({ ipv6, hostBits, ...rest }) => {
      const source = ipv6 ? `2001:db8::ffff:192.0.2.0/${128 - hostBits}` : `192.0.2.0/${32 - hostBits}`;
      const frames = makeFlows({ ...rest, source });
      const [addresses, transport] = ipv6 ? [22, 54] : [26, 34];
      const lastWord = (addresses + transport) / 2 - 4;
      expect(new Set(frames.map((frame) => frame.toString('hex', addresses, transport + 2))).size).toBe(rest.flows);
      for (const frame of frames) {
        const length = rest.size - transport;
        const pseudo = Buffer.of(0, rest.protocol === 'udp' ? 17 : 6, length >> 8, length);
        expect([frame.length, checksum(pseudo, frame.subarray(addresses))]).toEqual([rest.size, 0]);
        expect(frame.readUInt32BE(lastWord) >>> hostBits).toBe(0xc0000200 >>> hostBits);
        if (!ipv6) expect(checksum(frame.subarray(14, 34))).toBe(0);
      }
    };
    fc.assert(fc.property(options, holds), SEEDED);
  });

  test.for([
    [{ size: 41 }, /42 to 16384 bytes/],
    [{ flows: 64_513, source: '192.0.2.1' }, /1 to 64512 flows/],
    [{ flows: 1 << 20, size: 1500 }, /1 to 178956 flows/],
    [{ source: '192.0.2.0/33' }, /not an IPv4 address or prefix/],
    [{ destinationMac: '02:00' }, /not a MAC address/],
  ])('%j is refused', ([options, message]) => {
    expect(() => makeFlows(options)).toThrow(message);
  });
});

describe('output', () => {
  const counts = [
    { counter: 'receive', cpu: 10, packets: 2_000_000, drops: 0, errors: 0 },
    { counter: 'receive', cpu: 2, packets: 500, drops: 0, errors: 0 },
    { counter: 'redirect_err', errno: 'EINVAL', cpu: 2, errors: 20 },
    { counter: 'devmap_xmit', from: 'a', to: 'b', cpu: 2, packets: 300, drops: 0, errors: 0, bulks: 40 },
  ];
  const layout = { heading: 'a->b', counters: ['receive', 'redirect_err', 'xdp_exception', 'devmap_xmit'] };
  const lines = (extended) =>
    formatInterval(layout, counts, 2, extended)
      .split('\n')
      .map((line) => line.trimEnd());
  const headline = 'a->b                    1,000,250 rx/s                 10 err,drop/s          150 xmit/s';

  test('terse adds only the rows in trouble', () => {
    expect(lines(false)).toEqual([
      headline,
      '  redirect_err                 10 error/s',
      '    EINVAL total               10 error/s',
    ]);
  });

  test('extended has every row and CPU', () => {
    expect(lines(true)).toEqual([
      headline,
      '  receive total         1,000,250 pkt/s                 0 drop/s                0 error/s',
      '    cpu:2                     250 pkt/s                 0 drop/s                0 error/s',
      '    cpu:10              1,000,000 pkt/s                 0 drop/s                0 error/s',
      '  redirect_err total           10 error/s',
      '    EINVAL total               10 error/s',
      '       cpu:2                   10 error/s',
      '  xdp_exception                 0 hit/s',
      '  xmit a->b                   150 xmit/s                0 drop/s                0 drv_err/s          7.50 bulk-avg',
      '     cpu:2                    150 xmit/s                0 drop/s                0 drv_err/s          7.50 bulk-avg',
      '',
    ]);
  });

  test('the summary leaves out what is zero', () => {
    const totals = { received: 3001, redirected: 0, transmitted: 0, rxDropped: 0, txDropped: 0, errors: 0 };
    expect(formatSummary(totals, 3)).toBe(
      '  Duration            : 3.0s\n  Packets received    : 3,001     \n  Average packets/s   : 1,000     ',
    );
  });

  test('an interval holds what changed, merged across the members of redirect-multi', () => {
    const received = (cpu, packets) => ({ counter: 'receive', cpu, packets });
    const before = [received(0, 1), received(0, 2), received(1, 9)];
    expect(since([received(0, 5), received(0, 6), received(1, 9)], before)).toEqual([received(0, 8)]);
  });
});

test("per-CPU values follow the map's size, not the CPUs that this process sees", () => {
  const values = new BigUint64Array(2 * 128 * 3);
  values[(128 + 127) * 3 + 1] = 5n;
  const batch = { keys: Buffer.of(0, 0, 0, 0, 1, 0, 0, 0), values: Buffer.from(values.buffer), count: 2 };
  const map = { info: { keySize: 4, valueSize: 24 }, rawValueSize: 24 * 128, rawBatches: () => [batch] };
  expect([...activeEntries(map)]).toEqual([{ key: Buffer.of(1, 0, 0, 0), cpu: 127, values: [0, 5, 0] }]);
  expect([0, 1, 2, 3, 4].map((cpu) => listHas('0,2-3', cpu))).toEqual([true, false, true, true, false]);
  expect([127, 128].map((cpu) => listHas('0-127', cpu))).toEqual([true, false]);
});

test('options of another mode, and missing ones, are named', () => {
  const problems = (options) => bench.options.safeParse(options).error?.issues.map(({ path }) => path.join());
  expect(problems({ mode: 'drop', cpus: [1] })).toEqual(['cpus']);
  expect(problems({ mode: 'redirect-cpu', remoteAction: 'redirect' })).toEqual(['device', 'cpus']);
  expect(bench.options.parse({ mode: ' Redirect-CPU', cpus: 1 })).toEqual({ mode: 'redirect-cpu', cpus: [1] });
});

test('the spread is the median and the quartiles', () => {
  expect(spreadOf([1000, 1, 3, 2, 4])).toEqual({ value: 3, lower: 2, upper: 4 });
  expect(spreadOf([1, 2])).toEqual({ value: 1.5, lower: 1.25, upper: 1.75 });
});

test('a comparison knows which way is worse, and what is too small to tell', () => {
  const thresholds = { percent: 10, nanoseconds: 1 };
  const results = (entries) =>
    Object.fromEntries(entries.map(([name, value, measure = 'latency']) => [name, { [measure]: { value } }]));
  const before = results([
    ['a', 100],
    ['b', 100],
    ['c', 100],
    ['d', 0],
    ['e', 100, 'throughput'],
    ['gone', 1],
  ]);
  const after = results([
    ['a', 110],
    ['b', 111],
    ['c', 80],
    ['d', 0.9],
    ['e', 80, 'throughput'],
    ['constructor', 1],
  ]);
  expect(
    compareResults(before, after, thresholds)
      .map(({ outcome }) => outcome)
      .join(' '),
  ).toBe('unchanged regressed improved unchanged regressed removed added');
  expect(() => compareResults(before, results([['z', 1]]), thresholds)).toThrow(/no benchmark in common/);
});
