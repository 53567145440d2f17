import { onCpu } from '@xdpchain/core/bpf';
import logger from '@xdpchain/plugin-logger';
import { buildFrame } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { addMember, drain, guardedSandbox } from './support.js';

const [dns, https] = [buildFrame({ dport: 53 }), buildFrame({ dport: 443 })];
const outcomes = ({ events }) => events.map(({ dport, verdict, by }) => [dport, verdict, by]);

function repeat(sandbox, frame, times) {
  const program = sandbox.openProgram();
  try {
    return program.testRun(frame, { repeat: times }).returned;
  } finally {
    program.close();
  }
}

test('an event has the headers, the frame, the time, the verdict and who decided', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger);
  const before = Date.now();
  sandbox.run(dns);
  const after = Date.now();
  const [event] = (await drain(log)).events;
  expect(event).toEqual({
    timeNs: expect.any(BigInt),
    interface: 'lo',
    queue: 0,
    proto: 'udp',
    src: '192.0.2.2',
    dst: '192.0.2.1',
    sport: 40000,
    dport: 53,
    vlans: [],
    fragment: null,
    length: 42,
    verdict: 'XDP_DROP',
    by: 'guard',
    entry: null,
    exit: { length: 42, data: dns },
  });
  expect(Number(event.timeNs / 1_000_000n)).toBeGreaterThanOrEqual(before - 5);
  expect(Number(event.timeNs / 1_000_000n)).toBeLessThanOrEqual(after + 5);
});

test.for(['entry', 'exit', 'both'])('logging at %s changes no verdict and no byte', async (at, context) => {
  const sandbox = await guardedSandbox(context);
  await addMember(sandbox, 'judge');
  const frames = [53, 443, 1000, 1001, 1002, 1003, 1004, 1009].map((dport) => buildFrame({ dport }));
  const expected = frames.map((frame) => sandbox.run(frame));
  const log = await sandbox.use(logger, { at, filter: 'udp' });
  expect(frames.map((frame) => sandbox.run(frame))).toEqual(expected);
  const { events } = await drain(log);
  expect(events.map(({ verdict }) => verdict)).toEqual(expected.map(({ verdict }) => verdict));
  expect(events.map(({ by }) => by)).toEqual(['guard', null, 'judge', 'judge', null, 'judge', 'judge', 'judge']);
});

test.for([
  [{ filter: 'port 443' }, [443]],
  [{ verdicts: ['drop'] }, [53, 1001]],
  [{ verdicts: ['tx', 'unknown'], at: 'entry' }, [1003, 1009]],
  [{ members: ['judge'] }, [1001, 1003, 1009]],
  [{ members: ['guard', 'judge'], verdicts: ['drop'], filter: 'not port 53', at: 'both' }, [1001]],
])('only what %j selects leaves the kernel', async ([options, ports], context) => {
  const sandbox = await guardedSandbox(context);
  await addMember(sandbox, 'judge');
  const log = await sandbox.use(logger, options);
  for (const dport of [53, 443, 1001, 1003, 1009]) sandbox.run(buildFrame({ dport }));
  expect(log.counts()).toMatchObject({ matched: ports.length, queued: ports.length });
  expect((await drain(log)).events.map(({ dport }) => dport)).toEqual(ports);
});

test('a member is still selected, and named, after it has been replaced', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger, { members: ['guard'] });
  sandbox.run(dns);
  await addMember(sandbox, 'judge', { name: 'guard', replace: true });
  sandbox.run(buildFrame({ dport: 1003 }));
  expect(outcomes(await drain(log))).toEqual([
    [53, 'XDP_DROP', 'guard'],
    [1003, 'XDP_TX', 'guard'],
  ]);
});

test('takes a multi-buffer frame whole, as it arrived and as it left', async (context) => {
  const sandbox = await guardedSandbox(context);
  await addMember(sandbox, 'wrap');
  const log = await sandbox.use(logger, { at: 'both', filter: 'udp port 9' });
  const frame = buildFrame({ payload: Buffer.alloc(40_001, 'abcdefg') });
  const result = sandbox.run(frame);
  const [{ entry, exit, verdict, by }] = (await drain(log)).events;
  expect([verdict, by, entry.length, exit.length]).toEqual(['XDP_TX', 'wrap', frame.length, frame.length + 14]);
  expect([entry.data.equals(frame), exit.data.subarray(14).equals(frame)]).toEqual([true, true]);
  expect(exit.data.subarray(0, 100)).toEqual(result.frame.subarray(0, 100));
});

test('a packet that is decided ahead of the logger is taken as it left', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger, { at: 'entry', filter: 'udp', snaplen: 38 }, { priority: 90 });
  for (const frame of [https, dns, buildFrame({ proto: 'tcp', dport: 53 })]) sandbox.run(frame);
  expect((await drain(log)).events).toMatchObject([
    { entry: { length: 42, data: https.subarray(0, 38) }, exit: null },
    { entry: null, exit: { length: 42, data: dns.subarray(0, 38) } },
  ]);
});

test('with a tiny ring and a paused reader, delivered + lost = matched', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger, { ringSize: '64k' });
  expect(repeat(sandbox, dns, 100_000)).toBe(1);
  const { events, summary } = await drain(log);
  expect(events.length).toBe(Math.floor(65_535 / 96));
  expect(summary).toEqual({ matched: 100_000, delivered: events.length, lost: 100_000 - events.length, suppressed: 0 });
  sandbox.run(dns);
  expect((await drain(log)).summary).toEqual({ matched: 1, delivered: 1, lost: 0, suppressed: 0 });
});

test('samples one packet in n', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger, { sample: 10 });
  await onCpu(0, () => repeat(sandbox, dns, 1000));
  expect((await drain(log)).summary).toEqual({ matched: 1000, delivered: 100, lost: 0, suppressed: 900 });
});

test('a rate limit bounds the events of a million drops', async (context) => {
  const sandbox = await guardedSandbox(context);
  await sandbox.change({ counters: true });
  const log = await sandbox.use(logger, { rate: 100, verdicts: ['drop'] });
  const start = performance.now();
  repeat(sandbox, dns, 1_000_000);
  const seconds = (performance.now() - start) / 1000;
  const { summary } = await drain(log);
  expect(summary.delivered).toBeGreaterThanOrEqual(100);
  expect(summary.delivered).toBeLessThanOrEqual(101 + 100 * seconds);
  expect(summary).toMatchObject({ matched: 1_000_000, lost: 0, suppressed: 1_000_000 - summary.delivered });
  expect(sandbox.stats().find(({ name }) => name === 'guard').verdicts.XDP_DROP.packets).toBe(1_000_000);
  const metrics = (await sandbox.metrics()).logger;
  expect(metrics.find(({ name }) => name === 'matched_total').samples).toEqual([{ value: 1_000_000 }]);
});

test('what one reader leaves, by break or by count, waits for the next', async (context) => {
  const sandbox = await guardedSandbox(context);
  const log = await sandbox.use(logger);
  for (let dport = 1; dport <= 6; dport++) sandbox.run(buildFrame({ dport }));
  const seen = [];
  for await (const { dport } of log.events()) {
    await expect(log.events().next()).rejects.toMatchObject({ code: 'LEASE_HELD' });
    if (seen.push(dport) === 2) break;
  }
  for await (const { dport } of log.events({ count: 3 })) seen.push(dport);
  await sandbox.use(logger, { filter: 'udp' }, { replace: true });
  seen.push(...(await drain(log)).events.map(({ dport }) => dport));
  expect(seen).toEqual([1, 2, 3, 4, 5, 6]);
});

test('a waiting reader wakes for a lone packet, and ends when the chain closes', async (context) => {
  const sandbox = await guardedSandbox(context);
  const stream = (await sandbox.use(logger)).events();
  const first = stream.next();
  setTimeout(() => sandbox.run(dns), 50);
  expect((await first).value.dport).toBe(53);
  const second = stream.next();
  await sandbox.close();
  expect((await second).done).toBe(true);
});

test('refuses what it cannot do, and leaves the chain as it was', async (context) => {
  const sandbox = await guardedSandbox(context);
  await expect(sandbox.use(logger, { filter: 'port' })).rejects.toThrow(/syntax error/);
  await expect(sandbox.use(logger, { at: 'entry' }, { actions: ['XDP_DROP'] })).rejects.toThrow(/Keep XDP_PASS/);
  expect(sandbox.status().programs.map(({ name }) => name)).toEqual(['guard']);
  const log = await sandbox.use(logger);
  expect(() => log.pairs()).toThrow(/collect: pairs/);
  expect(() => log.events({ count: -1 })).toThrow(/at least 1/);
});
