/** Frames in, frames out. What should come out is built by the frame builder, which computes checksums afresh. */
import { addressBytes, buildArp, buildFragments, buildFrame, buildPacket, checksum } from '@xdpchain/testing';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { backendsAt, NEXT_HOP, range, sandboxed, service, VIP } from './support.js';

const CLIENT = { 4: '198.51.100.7', 6: '2001:db8:c::7' };
const BACKEND = { 4: '203.0.113.1', 6: '2001:db8:b::1' };
const SOURCE = { 4: '192.0.2.1', 6: '2001:db8::1' };
const HEADER = { 4: 20, 6: 40 };
const [OWN_MAC, CLIENT_MAC] = ['02:00:00:00:00:0a', '02:00:00:00:00:0c'];
const ARRIVING = { srcMac: CLIENT_MAC, dstMac: OWN_MAC };
const LEAVING = { srcMac: OWN_MAC, dstMac: NEXT_HOP };
const RETURNING = { srcMac: OWN_MAC, dstMac: CLIENT_MAC };
const TOO_BIG = { 4: { type: 3, code: 4 }, 6: { type: 2, code: 0 } };
const CASES = [4, 6].flatMap((family) => ['tcp', 'udp'].map((proto) => ({ family, proto })));

const request = (family, proto, more) => ({
  ...ARRIVING,
  ...{ src: CLIENT[family], dst: VIP[family], proto, sport: 40_000, dport: 443, payload: 'hello' },
  ...(proto === 'tcp' && { tcp: { flags: ['ack'] } }),
  ...more,
});
const turned = (spec) => ({ ...spec, src: spec.dst, dst: spec.src, sport: spec.dport, dport: spec.sport });
const oneBackend = (family, proto, more, outer = family) =>
  service({ vip: VIP[family], proto, source: SOURCE[outer], backends: [{ address: BACKEND[outer] }], ...more });
const natTo8443 = (family, proto, masquerade) =>
  oneBackend(family, proto, { mode: 'nat', masquerade, backends: [{ address: BACKEND[family], port: 8443 }] });
const checksumAt = (family, proto) => 14 + HEADER[family] + (proto === 'tcp' ? 16 : 6);
const hex = ({ verdict, frame }) => `${verdict} ${frame.toString('hex')}`;
const sent = (spec, verdict = 'XDP_TX') => hex({ verdict, frame: buildFrame(spec) });

function tunnelled(spec, outer) {
  const proto = spec.src.includes(':') ? 41 : 4;
  const ends = { src: SOURCE[outer], dst: BACKEND[outer] };
  return { ...LEAVING, ...ends, proto, tos: spec.tos, id: 0, ttl: 64, dontFragment: false, payload: buildPacket(spec) };
}

/** As a sender leaves it to its device: the field holds only the pseudo-header's sum. */
function offloaded(spec, family) {
  const frame = buildFrame(spec);
  const length = frame.length - 14 - HEADER[family];
  const rest = Buffer.of(0, spec.proto === 'tcp' ? 6 : 17, length >> 8, length);
  frame.writeUInt16BE(
    checksum(addressBytes(spec.src), addressBytes(spec.dst), rest) ^ 0xffff,
    checksumAt(family, spec.proto),
  );
  return frame;
}

describe.each(CASES)('IPv$family $proto', ({ family, proto }) => {
  test.for([4, 6])('ipip encapsulates in IPv%i, and a backend undoes it', async (outer, context) => {
    const { run } = await sandboxed(context, [oneBackend(family, proto, {}, outer)]);
    const backend = await sandboxed(context, { decapsulate: [VIP[family]] });
    const extended = family === 4 ? { ipOptions: Buffer.of(1, 1, 1, 1) } : { extensions: ['hop-by-hop'] };
    // The first packet of a flow takes the general path, and later ones the express lane.
    for (const more of [{ tos: 0xb9 }, { tos: 0xb9 }, {}, extended]) {
      const spec = request(family, proto, more);
      expect(hex(run(buildFrame(spec)))).toBe(sent(tunnelled(spec, outer)));
      expect(hex(backend.run(buildFrame(tunnelled(spec, outer))))).toBe(sent({ ...spec, ...LEAVING }, 'XDP_PASS'));
    }
    const forAnother = tunnelled(request(family, proto, { dst: SOURCE[family] }), outer);
    expect(hex(backend.run(buildFrame(forAnother)))).toBe(sent(forAnother, 'XDP_PASS'));
  });

  test('l2 changes only the MAC addresses', async (context) => {
    const { run } = await sandboxed(context, [oneBackend(family, proto, { mode: 'l2' })]);
    const spec = request(family, proto);
    for (const _ of range(3)) expect(hex(run(buildFrame(spec)))).toBe(sent({ ...spec, ...LEAVING }));
  });

  test.for([false, true])('nat rewrites both ways, with masquerade: %s', async (masquerade, context) => {
    const { run } = await sandboxed(context, [natTo8443(family, proto, masquerade)]);
    const property = fc.property(
      fc.integer({ min: 1, max: 65535 }),
      fc.uint8Array({ maxLength: 99 }),
      (sport, payload) => {
        const spec = request(family, proto, { sport, payload });
        const result = run(buildFrame(spec));
        const from = masquerade ? { src: SOURCE[family], sport: result.frame.readUInt16BE(14 + HEADER[family]) } : {};
        const translated = { ...spec, ...LEAVING, ...from, dst: BACKEND[family], dport: 8443 };
        expect(hex(result)).toBe(sent(translated));
        expect(hex(run(buildFrame(turned(translated))))).toBe(sent({ ...turned(spec), ...RETURNING }));
      },
    );
    fc.assert(property, { seed: 6, numRuns: 200 });
  });

  test('finishes a checksum that the sender left to its device', async (context) => {
    const ipip = await sandboxed(context, [oneBackend(family, proto)]);
    const nat = await sandboxed(context, [natTo8443(family, proto, false)]);
    for (const size of [0, 1, 2, 3, 491, 492, 493, 504, 1024, 1399]) {
      const spec = request(family, proto, { payload: Buffer.alloc(size, 'odd') });
      const translated = { ...spec, ...LEAVING, dst: BACKEND[family], dport: 8443 };
      expect(hex(ipip.run(offloaded(spec, family)))).toBe(sent(tunnelled(spec, family)));
      expect(hex(nat.run(offloaded(spec, family)))).toBe(sent(translated));
      expect(hex(nat.run(offloaded(turned(translated), family)))).toBe(sent({ ...turned(spec), ...RETURNING }));
    }
  });

  test.for([4, 6])('forwards what just fits in IPv%i, and answers one byte more', async (outer, context) => {
    const { run, api } = await sandboxed(context, [oneBackend(family, proto, { mtu: 1500 }, outer)]);
    const fits = 1500 - HEADER[outer];
    const sized = (length) =>
      request(family, proto, {
        dontFragment: true,
        payload: Buffer.alloc(length - HEADER[family] - (proto === 'tcp' ? 20 : 8), 'xyz'),
      });
    expect(hex(run(buildFrame(sized(fits))))).toBe(sent(tunnelled(sized(fits), outer)));
    const payload = buildPacket(sized(fits + 1)).subarray(0, family === 4 ? 548 : 1232);
    const ends = { ...RETURNING, src: VIP[family], dst: CLIENT[family], id: 0, ttl: 64, dontFragment: false };
    expect(hex(run(buildFrame(sized(fits + 1))))).toBe(
      sent({ ...ends, icmp: { ...TOO_BIG[family], rest: fits }, payload }),
    );
    expect(api.status().events.tooBigReply).toBe(1);
  });

  test('an ICMP error goes to the backend of the flow that it quotes', async (context) => {
    const many = oneBackend(family, proto, {
      scheduler: 'round-robin',
      source: SOURCE[4],
      backends: backendsAt(1, 2, 3, 4, 5),
    });
    const { backendOf } = await sandboxed(context, [many]);
    const router = family === 4 ? '198.51.100.254' : '2001:db8:c::fe';
    for (const sport of range(20).map((index) => 50_000 + index)) {
      const spec = request(family, proto, { sport, ...(proto === 'tcp' && { tcp: { flags: ['syn'] } }) });
      const payload = buildPacket(turned(spec)).subarray(0, HEADER[family] + 8);
      const chosen = backendOf(buildFrame(spec));
      expect(backendOf(buildFrame({ src: router, dst: VIP[family], icmp: TOO_BIG[family], payload }))).toBe(chosen);
    }
  });

  test('nat translates an ICMP error and the packet in it', async (context) => {
    const { run, api } = await sandboxed(context, [natTo8443(family, proto, false)]);
    const spec = request(family, proto);
    const quote = (packet) => buildPacket(turned(packet)).subarray(0, HEADER[family] + 4);
    const error = (packet) => ({ src: SOURCE[family], dst: packet.dst, icmp: TOO_BIG[family], payload: quote(packet) });
    expect(run(buildFrame(error(spec))).verdict).toBe('XDP_DROP');
    expect(api.status().drops.unknownFlow).toBe(1);
    run(buildFrame(spec));
    const translated = error({ ...spec, dst: BACKEND[family], dport: 8443 });
    expect(hex(run(buildFrame({ ...error(spec), ...ARRIVING })))).toBe(sent({ ...translated, ...LEAVING }));
  });

  test('drops every fragment, in either order, and what is cut short, under named counters', async (context) => {
    const { run, api } = await sandboxed(context, [oneBackend(family, proto)]);
    const fragments = buildFragments(request(family, proto, { payload: 4000 }), 1400);
    const whole = buildFrame(request(family, proto));
    run(whole);
    const verdicts = [...fragments, ...fragments.toReversed(), whole.subarray(0, -1)].map(
      (frame) => run(frame).verdict,
    );
    expect(verdicts).toEqual(Array(7).fill('XDP_DROP'));
    expect(api.status().drops).toMatchObject({ fragment: 6, malformed: 1 });
  });
});

test('UDP keeps a zero checksum, and never gets one by chance', async (context) => {
  const { run } = await sandboxed(context, [natTo8443(4, 'udp', false)]);
  const at = checksumAt(4, 'udp');
  const without = buildFrame(request(4, 'udp')).fill(0, at, at + 2);
  expect(run(without).frame.readUInt16BE(at)).toBe(0);
  // A payload equal to the checksum of an empty one brings the checksum to zero.
  const translated = buildFrame(request(4, 'udp', { dst: BACKEND[4], dport: 8443, payload: 2 }));
  const unlucky = buildFrame(request(4, 'udp', { payload: translated.subarray(at, at + 2) }));
  expect(run(unlucky).frame.readUInt16BE(at)).toBe(0xffff);
});

test('a finished checksum that only looks offloaded is updated like any other', async (context) => {
  const { run, api } = await sandboxed(context, [natTo8443(4, 'udp', false)]);
  const blank = offloaded(request(4, 'udp', { payload: 2 }), 4);
  const sum = checksum(blank.subarray(26), Buffer.of(0, 17, 0, 10));
  const spec = request(4, 'udp', { payload: Buffer.of(sum >> 8, sum) });
  expect(buildFrame(spec)).toEqual(offloaded(spec, 4));
  expect(hex(run(buildFrame(spec)))).toBe(sent({ ...spec, ...LEAVING, dst: BACKEND[4], dport: 8443 }));
  expect(api.status().events.checksumFinished).toBe(0);
});

test('a prefix as the source gives each flow an outer address of its own', async (context) => {
  const { run } = await sandboxed(context, [service({ source: '172.16.0.0/16' })]);
  const sourceOf = (sport) => run(buildFrame(request(4, 'tcp', { sport }))).frame.readUInt32BE(26);
  const sources = range(50).map((index) => sourceOf(1000 + index));
  expect(range(50).map((index) => sourceOf(1000 + index))).toEqual(sources);
  expect(new Set(sources.map((source) => source >>> 16))).toEqual(new Set([0xac10]));
  expect(new Set(sources).size).toBeGreaterThan(40);
});

test('nat keeps apart two services that share a client port and a backend, and says when ports run out', async (context) => {
  const services = [
    natTo8443(4, 'udp', false),
    { ...natTo8443(4, 'udp', false), port: 444 },
    { ...natTo8443(4, 'udp', false), port: 445 },
  ];
  const { run, api } = await sandboxed(context, { services, natPorts: '2000-2000' });
  const ports = [443, 444].map((dport) => run(buildFrame(request(4, 'udp', { dport }))).frame.readUInt16BE(34));
  expect(ports).toEqual([40_000, 2000]);
  const replies = ports.map((dport) => run(buildFrame({ src: BACKEND[4], sport: 8443, dst: CLIENT[4], dport })).frame);
  expect(replies.map((frame) => `${frame.readUInt16BE(34)}>${frame.readUInt16BE(36)}`)).toEqual([
    '443>40000',
    '444>40000',
  ]);
  expect(run(buildFrame(request(4, 'udp', { dport: 445 }))).verdict).toBe('XDP_DROP');
  expect(api.status().drops.noPort).toBe(1);
});

describe('with every mode loaded', () => {
  const services = ['ipip', 'l2', 'nat', 'local'].flatMap((mode, index) =>
    CASES.map(({ family, proto }) => oneBackend(family, proto, { mode, port: 443 + index })),
  );

  test('packets for no service pass untouched', async (context) => {
    const { run } = await sandboxed(context, services);
    const frames = CASES.flatMap(({ family, proto }) => [
      buildFrame(request(family, proto, { dport: 22 })),
      buildFrame(request(family, proto, { dst: SOURCE[family] })),
      buildFrame(request(family, proto, { vlans: [5] })),
      buildFrame(request(family, proto, { src: BACKEND[family], sport: 445, dst: CLIENT[family] })),
      buildFrame({ src: CLIENT[family], dst: VIP[family], proto: 'icmp' }),
      ...buildFragments(request(family, proto, { dst: SOURCE[family], payload: 2000 }), 1400),
    ]);
    for (const frame of [buildArp({ dst: VIP[4] }), ...frames])
      expect(hex(run(frame))).toBe(hex({ verdict: 'XDP_PASS', frame }));
  });

  test('every damaged frame that is dropped has a reason', async (context) => {
    const { run, api } = await sandboxed(context, services);
    const damage = fc.array(fc.tuple(fc.integer({ min: 12, max: 80 }), fc.nat(255)), { maxLength: 2 });
    let dropped = 0;
    const property = fc.property(
      fc.constantFrom(...CASES),
      fc.nat(3),
      damage,
      fc.nat(12),
      ({ family, proto }, mode, bytes, cut) => {
        const frame = buildFrame(request(family, proto, { dport: 443 + mode }));
        for (const [at, value] of bytes) frame[at] = value;
        const { verdict } = run(frame.subarray(0, Math.max(family === 4 ? 34 : 54, frame.length - cut)));
        if (verdict === 'XDP_DROP') dropped++;
        expect(['XDP_DROP', 'XDP_PASS', 'XDP_TX']).toContain(verdict);
      },
    );
    fc.assert(property, { seed: 6, numRuns: 2000 });
    expect(dropped).toBeGreaterThan(100);
    expect(Object.values(api.status().drops).reduce((sum, count) => sum + count)).toBe(dropped);
  });
});
