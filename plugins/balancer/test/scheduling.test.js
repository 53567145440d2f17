import { createHash } from 'node:crypto';
import { onCpu } from '@xdpchain/core/bpf';
import { buildFrame } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { backendsAt, cpuFor, range, sandboxed, service, tally, VIP } from './support.js';

const TCP = '192.0.2.80:443/tcp';

function packet(flow, flags, more) {
  const transport = flags ? { tcp: { flags } } : { proto: 'udp' };
  return buildFrame({
    src: `198.51.100.${flow % 200}`,
    sport: 1024 + flow,
    dst: VIP[4],
    dport: 443,
    ...transport,
    ...more,
  });
}

const flows = (count, flags, first = 0) => range(count).map((flow) => packet(first + flow, flags));
const countersOf = (api, field) =>
  Object.fromEntries(api.status().services[0].backends.map((each) => [each.name, each[field]]));

describe('Maglev', () => {
  test('follows the weights, and counts what each backend got', async (context) => {
    const backends = [{ address: '203.0.113.1', weight: 3 }, ...backendsAt(2), { address: '203.0.113.3', weight: 0 }];
    const { backendOf, api } = await sandboxed(context, [service({ backends })]);
    const shares = tally(flows(4000, ['syn']).map(backendOf));
    expect(shares['203.0.113.1'] / 4000).toBeCloseTo(0.75, 1);
    expect(countersOf(api, 'packets')).toEqual({ ...shares, '203.0.113.3': 0 });
    expect(countersOf(api, 'activeFlows')).toEqual(countersOf(api, 'flows'));
    expect(countersOf(api, 'bytes')['203.0.113.2']).toBe(shares['203.0.113.2'] * 40);
  });

  test('gives the same answers whatever the order and the history, and in every release', async (context) => {
    const first = await sandboxed(context, [service({ backends: backendsAt(1, 2, 3, 4) })]);
    const second = await sandboxed(context, [service({ port: 80 }), service({ backends: backendsAt(9, 4, 2) })]);
    await second.api.remove(TCP, ['203.0.113.9']);
    await second.api.add({ vip: VIP[4], port: 443, backends: backendsAt(3, 1) });
    const answers = flows(500, ['syn']).map(first.backendOf);
    expect(flows(500, ['ack']).map(second.backendOf)).toEqual(answers);
    // Balancers of different releases stand side by side during an upgrade, so these answers must never change.
    expect(createHash('sha256').update(answers.join()).digest('hex').slice(0, 16)).toMatchInlineSnapshot(
      `"3719924dd98c9a6c"`,
    );
  });
});

describe('round-robin', () => {
  const roundRobin = (more) => [service({ scheduler: 'round-robin', ...more })];

  test('gives new flows out in turn, whichever CPU sees them, and keeps each where it is', async (context) => {
    const { backendOf } = await sandboxed(context, roundRobin());
    const turns = range(9).map((flow) => `203.0.113.${(flow % 3) + 1}`);
    const onEachCpu = (frames, shift) =>
      frames.map((frame, index) => onCpu(cpuFor(index + shift), () => backendOf(frame)));
    expect(onEachCpu(flows(9, ['syn']), 0)).toEqual(turns);
    expect(onEachCpu(flows(9, ['syn']), 1)).toEqual(turns);
    expect(onEachCpu(flows(9, ['ack']).toReversed(), 1)).toEqual(turns.toReversed());
  });

  test('by packet is exact while CPUs race', async (context) => {
    const backends = [{ address: '203.0.113.1', weight: 2 }, ...backendsAt(2, 3)];
    const { sandbox, api } = await sandboxed(
      context,
      roundRobin({ mode: 'l2', proto: 'udp', perPacket: true, backends }),
    );
    const program = sandbox.openProgram();
    context.onTestFinished(() => program.close());
    await Promise.all(range(4).map(() => program.testRunAsync(packet(1), { repeat: 250_000 })));
    expect(Object.values(countersOf(api, 'packets'))).toEqual([500_000, 250_000, 250_000]);
  });

  test('keeps its turn through a change', async (context) => {
    const { backendOf, api } = await sandboxed(context, roundRobin());
    expect(backendOf(packet(1, ['syn']))).toBe('203.0.113.1');
    await api.add(service({ port: 80 }));
    expect(backendOf(packet(2, ['syn']))).toBe('203.0.113.2');
  });
});

describe.each(['maglev', 'round-robin'])('the flow table, with %s', (scheduler) => {
  test.for(['tcp', 'udp'])('keeps live %s flows through adding and draining', async (proto, context) => {
    const [opening, going] = proto === 'tcp' ? [['syn'], ['ack']] : [];
    const { backendOf, api } = await sandboxed(context, [service({ scheduler, proto })]);
    const name = `192.0.2.80:443/${proto}`;
    const before = flows(600, opening).map(backendOf);
    // Enough to make the tables of backends and counters grow.
    await api.add({ vip: VIP[4], port: 443, proto, backends: backendsAt(...range(100).map((host) => host + 4)) });
    await api.drain(name, ['203.0.113.1']);
    expect(flows(600, going).map(backendOf)).toEqual(before);
    expect(countersOf(api, 'packets')['203.0.113.1']).toBe(2 * tally(before)['203.0.113.1']);
    const fresh = tally(flows(2000, opening, 1000).map(backendOf));
    expect(fresh).not.toHaveProperty(['203.0.113.1']);
    expect(Object.keys(fresh)).toHaveLength(102);

    await api.remove(name, ['203.0.113.2']);
    const after = flows(600, going).map(backendOf);
    expect(after.filter((backend, flow) => backend !== before[flow])).toHaveLength(tally(before)['203.0.113.2']);
    expect(after).not.toContain('203.0.113.2');
  });

  test('is bounded, and a flood neither evicts a live flow nor scatters its own', async (context) => {
    const { backendOf, api } = await sandboxed(context, { flows: 64, services: [service({ scheduler })] });
    const held = flows(8, ['syn']).map(backendOf);
    const flood = flows(3000, ['syn'], 100).map(backendOf);
    expect(flows(3000, ['ack'], 100).map(backendOf)).toEqual(flood);
    expect(api.status().flows).toEqual({ active: 64, capacity: 64 });
    expect(api.status().events.untracked).toBe(2 * (3008 - 64));
    await api.drain(TCP, ['203.0.113.1', '203.0.113.2', '203.0.113.3']);
    expect(flows(8, ['ack']).map(backendOf)).toEqual(held);
    expect(backendOf(packet(9000, ['syn']))).toBe('XDP_DROP');
    expect(api.status().drops.noBackend).toBe(1);
  });
});

test('a new connection on old ports avoids a draining backend', async (context) => {
  const { backendOf, api } = await sandboxed(context, [service()]);
  const first = backendOf(packet(1, ['syn']));
  await api.drain(TCP, [first]);
  expect([['ack'], ['fin', 'ack'], ['ack']].map((flags) => backendOf(packet(1, flags)))).toEqual([first, first, first]);
  expect(backendOf(packet(1, ['syn']))).not.toBe(first);
});

test('an idle UDP flow expires, and an idle TCP connection still finds its backend', async (context) => {
  const services = ['tcp', 'udp'].map((proto) => service({ proto, timeout: 1, backends: backendsAt(1) }));
  const { backendOf, api, sandbox } = await sandboxed(context, services);
  for (const frame of [packet(1, ['syn']), packet(1, ['ack']), packet(1)]) backendOf(frame);
  const backends = [{ address: '203.0.113.1', drain: true }, ...backendsAt(2)];
  await sandbox.use('balancer', { services: services.map((each) => ({ ...each, backends })) }, { replace: true });
  await expect.poll(() => api.status().flows.active).toBe(0);
  expect([packet(1, ['ack']), packet(1)].map(backendOf)).toEqual(['203.0.113.1', '203.0.113.2']);
});

test.for([1024, 65_536])('flows survive resizing the table to %i', async (size, context) => {
  const { backendOf, sandbox } = await sandboxed(context, { flows: 8192, services: [service()] });
  const before = flows(40, ['syn']).map(backendOf);
  await sandbox.use(
    'balancer',
    { flows: size, services: [service({ backends: backendsAt(1, 2, 3, 4, 5, 6) })] },
    { replace: true },
  );
  expect(flows(40, ['ack']).map(backendOf)).toEqual(before);
});

test('holds 1,000 services and 4,096 backends, in memory that grows with them', async (context) => {
  const addressOf = (index) => `10.${index >> 8}.${index & 0xff}.1`;
  const services = range(1024).map((index) =>
    service({
      vip: index % 2 ? `2001:db8::${index}` : `100.64.${index >> 8}.${index & 0xff}`,
      backends: range(4).map((each) => ({ address: addressOf(index * 4 + each) })),
    }),
  );
  const bytesOf = ({ sandbox }) =>
    sandbox.maps('balancer').reduce((sum, name) => {
      const map = sandbox.openMap('balancer', name);
      const bytes = map.info.maxEntries * map.rawValueSize;
      map.close();
      return sum + bytes;
    }, 0);
  const wide = await sandboxed(context, services);
  for (const { vip, backends } of services) {
    const chosen = wide.backendOf(buildFrame({ dst: vip, dport: 443, proto: 'tcp' }));
    expect(backends.map(({ address }) => address)).toContain(chosen);
  }
  const deep = await sandboxed(context, [service({ backends: services.flatMap(({ backends }) => backends) })]);
  expect(new Set(flows(20_000, ['syn']).map(deep.backendOf)).size).toBeGreaterThan(4000);
  expect(bytesOf(await sandboxed(context, [service()]))).toBeLessThan(3 << 20);
  expect(bytesOf(wide)).toBeLessThan(64 << 20);
});

test('a change is atomic, and one that is refused changes nothing', async (context) => {
  const configured = (host) => ({ services: [service({ source: `192.0.2.${host}`, backends: backendsAt(host) })] });
  const { run, sandbox, api } = await sandboxed(context, configured(1));
  const seen = new Set();
  const sample = () => {
    const { verdict, frame } = run(packet(1, ['ack']));
    seen.add(`${verdict} ${frame[29]} ${frame[33]}`);
  };
  const timer = setInterval(sample, 0);
  context.onTestFinished(() => clearInterval(timer));
  for (const host of [2, 1, 2]) await sandbox.use('balancer', configured(host), { replace: true });
  await expect(api.add({ vip: VIP[4], port: 443, backends: [{ address: '203.0.113.7', port: 1 }] })).rejects.toThrow(
    /nat mode/,
  );
  sample();
  expect([...seen].sort()).toEqual(['XDP_TX 1 1', 'XDP_TX 2 2']);
});
