import balancer from '@xdpchain/plugin-balancer';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { addressBytes, addressText, canonicalAddress } from '../dist/address.js';
import { add, drain, parseBackend, parseService, remove } from '../dist/edits.js';
import { Streak } from '../dist/health/streak.js';
import { maglevRing, roundRobinRing } from '../dist/ring.js';
import { assignSlots, NO_SLOTS } from '../dist/slots.js';
import { backendsAt, range, service, tally } from './support.js';

const SEEDED = { seed: 6, numRuns: 40 };
const parse = (...services) => balancer.options.parse({ services });

describe('options', () => {
  test('tidies case and spaces, and accepts its own output', () => {
    const parsed = parse({
      vip: ' 2001:DB8:0::80 ',
      port: 443,
      proto: 'UDP',
      mode: ' IPIP',
      nextHop: '02-00-00-00-00-FE',
      health: { type: 'TCP' },
      backends: backendsAt(1),
    });
    expect(parsed.services[0]).toMatchObject({
      vip: '2001:db8::80',
      proto: 'udp',
      mode: 'ipip',
      nextHop: '02:00:00:00:00:fe',
    });
    expect(balancer.options.parse(JSON.parse(JSON.stringify(parsed)))).toEqual(parsed);
  });

  test.each([
    [{ vip: '192.0.2.300' }, 'vip', /not a unicast/],
    [{ vip: '224.0.0.1' }, 'vip', /not a unicast/],
    [{ vip: 'fe80::1%eth0' }, 'vip', /not a unicast/],
    [{ port: 0 }, 'port', />=1/],
    [{ nextHop: '02:00' }, 'nextHop', /not a MAC address/],
    [{ source: '172.16.0.1/16' }, 'source', /prefix/],
    [{ source: '2001:db8::1', backends: backendsAt(1) }, 'backends.0.address', /family of the source/],
    [{ backends: [{}] }, 'backends.0.address', /needs an address/],
    [{ backends: [{ address: '203.0.113.1', port: 80 }] }, 'backends.0.port', /use nat mode/],
    [{ backends: backendsAt(1, 1) }, 'backends.1', /listed twice/],
    [{ mode: 'nat', backends: [{ address: '2001:db8::1' }] }, 'backends.0.address', /VIP's address family/],
    [{ perPacket: true }, 'perPacket', /udp/],
    [{ tableSize: 65536 }, 'tableSize', /prime/],
    [{ health: { type: 'tcp', path: '/' } }, 'health.path', /for http/],
    [{ health: { type: 'http', path: '/\r\nx: y' } }, 'health.path', /no spaces/],
  ])('refuses %j', (settings, path, message) => {
    const [issue] = balancer.options.safeParse({ services: [service(settings)] }).error.issues;
    expect(issue.path.join('.')).toBe(`services.0.${path}`);
    expect(issue.message).toMatch(message);
  });

  test('refuses a service twice, and more than its limits', () => {
    expect(() => parse(service(), service())).toThrow(/listed twice/);
    expect(() => parse(...range(200).map((port) => service({ port: port + 1, tableSize: 1_048_573 })))).toThrow(
      /limit/,
    );
  });

  test('addresses survive the trip through bytes', () => {
    const property = fc.property(fc.oneof(fc.ipV4(), fc.ipV6()), (text) => {
      expect(addressText(addressBytes(text))).toBe(canonicalAddress(text));
    });
    fc.assert(property, { ...SEEDED, numRuns: 300 });
  });
});

describe('edits', () => {
  const name = '192.0.2.80:443/tcp';
  const backendsIn = (options) => options.services[0].backends;

  test('reads services and backends as people write them', () => {
    expect(parseService(' [2001:DB8::80]:53/UDP')).toEqual({ vip: '2001:db8::80', port: 53, proto: 'udp' });
    expect(parseService('192.0.2.80:443').proto).toBe('tcp');
    expect(['2001:db8::1', '[2001:db8::1]:80', ':80'].map(parseBackend)).toEqual([
      { address: '2001:db8::1' },
      { address: '2001:db8::1', port: 80 },
      { port: 80 },
    ]);
    for (const text of ['192.0.2.80', '192.0.2.80:99999', '192.0.2.80:1/sctp', '']) {
      expect(() => parseService(text)).toThrow(/is not a service/);
    }
    for (const text of ['example.org', '', '8080']) expect(() => parseBackend(text)).toThrow(/is not a backend/);
  });

  test('adding a backend again ends its drain and keeps its weight', () => {
    const drained = drain(parse(service({ backends: [{ address: '203.0.113.1', weight: 5 }] })), name, ['203.0.113.1']);
    expect(backendsIn(drained)).toEqual([{ address: '203.0.113.1', weight: 5, drain: true }]);
    const added = add(drained, { vip: '192.0.2.80', port: 443, backends: backendsAt(1, 2) });
    expect(backendsIn(added)).toEqual([
      { address: '203.0.113.1', weight: 5 },
      { address: '203.0.113.2', weight: 1 },
    ]);
    expect(added.services[0].source).toBe('192.0.2.1');
  });

  test('names what is there when it finds nothing to remove', () => {
    expect(() => remove(parse(service()), '192.0.2.80:443/udp')).toThrow(/found: 192.0.2.80:443\/tcp/);
    expect(() => remove(parse(service()), name, ['203.0.113.9'])).toThrow(/found: 203.0.113.1, /);
    expect(backendsIn(remove(parse(service()), name, []))).toHaveLength(3);
  });
});

describe('rings', () => {
  const candidates = fc
    .array(fc.integer({ min: 1, max: 50 }), { minLength: 1, maxLength: 40 })
    .map((weights) => weights.map((weight, slot) => ({ name: `10.0.0.${slot}`, weight, slot })));

  test('Maglev shares follow the weights, whatever the order of the backends', () => {
    const property = fc.property(candidates, (list) => {
      const ring = maglevRing(list, 8191);
      const [shares, total] = [tally([...ring]), list.reduce((sum, { weight }) => sum + weight, 0)];
      for (const { slot, weight } of list) {
        expect(Math.abs(shares[slot] - (8191 * weight) / total)).toBeLessThan(2 + (list.length * weight) / total);
      }
      expect(Buffer.from(maglevRing(list.toReversed(), 8191).buffer).equals(Buffer.from(ring.buffer))).toBe(true);
    });
    fc.assert(property, SEEDED);
  });

  test('Maglev moves few other entries when a backend leaves', () => {
    const list = range(16).map((slot) => ({ name: `10.0.0.${slot}`, weight: 1, slot }));
    const [before, after] = [maglevRing(list, 8191), maglevRing(list.slice(1), 8191)];
    expect(before.filter((slot, index) => slot !== 0 && slot !== after[index]).length / 8191).toBeLessThan(0.02);
  });

  test('a round gives each backend its weight in turns', () => {
    const property = fc.property(candidates, (list) => {
      expect(tally([...roundRobinRing(list)])).toEqual(
        Object.fromEntries(list.map(({ slot, weight }) => [slot, weight])),
      );
    });
    fc.assert(property, SEEDED);
  });
});

test('a backend keeps its slot, and no other takes one that the running program uses', () => {
  const changes = fc.array(fc.uniqueArray(fc.nat(300).map(String), { maxLength: 150, size: 'max' }));
  const property = fc.property(changes, (sets) => {
    sets.reduce((before, identities) => {
      const after = assignSlots(identities, before);
      const both = new Map([...before.taken, ...after.taken]);
      expect(new Set(both.values()).size).toBe(both.size);
      expect([...before.taken].every(([identity, slot]) => both.get(identity) === slot)).toBe(true);
      expect(Math.max(0, ...both.values())).toBeLessThan(after.capacity);
      return after;
    }, NO_SLOTS);
  });
  fc.assert(property, SEEDED);
});

describe('rise and fall', () => {
  const statesAfter = (outcomes, health) => {
    const streak = new Streak();
    let state = 'unknown';
    return outcomes.split(' ').map((outcome) => {
      streak.record(outcome, health);
      state = streak.after(state, health);
      return state;
    });
  };

  test('count outcomes in a row', () => {
    const states = statesAfter('ok refused refused ok refused timeout refused ok refused ok ok', {
      type: 'tcp',
      rise: 2,
      fall: 3,
    });
    expect(states.join(' ')).toBe('up up up up up up down down down down up');
  });

  test('hold silence against a UDP server only once it has answered, or is asked to', () => {
    const health = { type: 'udp', rise: 1, fall: 1 };
    expect(statesAfter('timeout refused timeout ok timeout', health).join(' ')).toBe('up down up up down');
    expect(statesAfter('timeout', { ...health, send: 'ping' })).toEqual(['down']);
  });
});
