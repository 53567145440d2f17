/** The compiled tables against the plainest possible reading of the same lists and rules. */
import { buildArp, buildFrame } from '@xdpchain/testing';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ipv4, ipv6, mixedRules, sandboxed, seeded, text } from './support.js';

const FLAGS = ['fin', 'syn', 'rst', 'psh', 'ack'];
const format = { 4: ipv4, 6: ipv6 };
const TOP = { 4: 2n ** 32n - 1n, 6: 2n ** 128n - 1n };

/** Few distinct words, so that ranges overlap and touch, and meet the edges of words and of the address space. */
function makeDomain(random) {
  const pick = (items) => items[random(items.length)];
  const word = () =>
    BigInt(pick([0, 1, 2 ** 32 - 1, 2 ** 31, 0x0a00_0000 + random(64), 0x0a00_0000 + random(70_000), random()]));
  const address = (family) => (family === 4 ? word() : [1, 2, 3].reduce((high) => (high << 32n) | word(), word()));
  const range = (family, widest) => {
    const first = address(family);
    const last = first + BigInt(random(9)) * 2n ** BigInt(random(2) * random(widest));
    return { family, first, last: last > TOP[family] ? TOP[family] : last };
  };
  const near = ({ family, first, last }) =>
    pick([first - 1n, first, last, last + 1n, (first + last) / 2n]) & TOP[family];
  return { pick, address, range, near };
}

const rangeText = ({ family, first, last }) => `${format[family](first)}-${format[family](last)}`;
const holds = (ranges, family, value) => ranges.some((r) => r.family === family && r.first <= value && value <= r.last);

test('lists decide as a scan of them would, and list prints the same addresses', async (context) => {
  const { api, from } = await sandboxed(context);
  const property = fc.asyncProperty(fc.integer(), fc.constantFrom(1, 8, 60), async (seed, size) => {
    const random = seeded(seed);
    const { pick, range, near } = makeDomain(random);
    const widest = { 4: size > 60 ? 8 : 29, 6: size > 60 ? 40 : 125 };
    const makeList = () =>
      Array.from({ length: size }, (_, __, family = pick([4, 6])) => range(family, widest[family]));
    const lists = { allowed: makeList(), first: makeList(), second: makeList() };
    for (const [name, ranges] of Object.entries(lists)) {
      await api.import(text(...ranges.map(rangeText)), { name, allow: name === 'allowed' });
    }
    const packetsOf = () =>
      Object.fromEntries(api.stats().lists.map((list) => [list.name, list.passed.packets + list.dropped.packets]));
    const expected = packetsOf();
    const probes = Array.from({ length: 600 }, () => pick(pick(Object.values(lists)))).map((r) => [r.family, near(r)]);
    const check = (counts) => {
      for (const [family, value] of probes) {
        const winner = Object.keys(lists).find((name) => holds(lists[name], family, value));
        if (winner) counts[winner]++;
        expect(from(format[family](value)), format[family](value)).toBe(
          !winner || winner === 'allowed' ? 'pass' : 'drop',
        );
      }
    };
    check(expected);
    expect(packetsOf()).toEqual(expected);
    if (size > 60) return;
    for (const { name, action, prefixes } of api.list().lists) {
      await api.import(text(...prefixes), { name, allow: action === 'allow' });
    }
    check(expected);
    expect(packetsOf()).toEqual(expected);
  });
  await fc.assert(property, { seed: 2, numRuns: 6, endOnFailure: true, examples: [[1, 3000]] });
});

function makeRule(random, domain) {
  const { pick, range } = domain;
  const some = (make) => Array.from({ length: 1 + random(2) }, make);
  const maybe = (odds, make) => (random(odds) === 0 ? some(make) : undefined);
  const span =
    (bound) =>
    (_, __, first = random(bound)) => ({ first, last: first + random(2) * random(4) });
  const family = pick([4, 6]);
  const proto = pick([undefined, 'tcp', 'tcp', 'udp', 'icmp', 'icmpv6', 47, 'arp']);
  const hasPorts = [undefined, 'tcp', 'udp'].includes(proto);
  return {
    action: pick(['pass', 'drop']),
    proto: proto && [proto],
    src: random(8) ? some(() => range(family, family === 4 ? 12 : 100)) : undefined,
    dst: random(4) ? some(() => range(family, family === 4 ? 30 : 126)) : undefined,
    sport: hasPorts ? maybe(3, span(12)) : undefined,
    dport: hasPorts ? maybe(2, span(12)) : undefined,
    tcpFlags:
      proto === 'tcp' ? maybe(2, () => ({ set: pick(FLAGS.slice(0, 2)), clear: pick(FLAGS.slice(2)) })) : undefined,
    icmpType: proto === 'icmp' || proto === 'icmpv6' ? maybe(2, () => pick([0, 2, 3, 8, 136])) : undefined,
    vlan: maybe(5, span(4)),
    innerVlan: maybe(12, span(4)),
    srcMac: maybe(6, () => `02:00:00:0${random(2)}:00:0${random(2)}`),
    dstMac: maybe(9, () => `0${random(2) * 2}:00:00:00:00:01`),
  };
}

function toOptions(rule) {
  const spans = (list) => list?.map(({ first, last }) => (first === last ? first : `${first}-${last}`));
  return {
    ...rule,
    ...Object.fromEntries(['src', 'dst'].map((name) => [name, rule[name]?.map(rangeText)])),
    ...Object.fromEntries(['sport', 'dport', 'vlan', 'innerVlan'].map((name) => [name, spans(rule[name])])),
    tcpFlags: rule.tcpFlags?.map(({ set, clear }) => `${set} !${clear}`),
  };
}

/** A packet that lies on or next to the edges of `rule`. */
function makePacket(random, { pick, address, near }, rule) {
  const family = (rule.src ?? rule.dst)?.[0].family ?? pick([4, 6]);
  const wanted = random(4) && rule.proto ? rule.proto[0] : pick(['tcp', 'udp', 'icmp', 47, 'arp']);
  const ownIcmp = family === 4 ? 'icmp' : 'icmpv6';
  const proto = String(wanted).startsWith('icmp') || (wanted === 'arp' && family === 6) ? ownIcmp : wanted;
  const within = (spans, bound) => (spans && random(5) ? pick(spans).last : random(bound));
  return {
    family,
    proto,
    src: rule.src ? near(pick(rule.src)) : address(family),
    dst: rule.dst ? near(pick(rule.dst)) : address(family),
    sport: within(rule.sport, 16),
    dport: within(rule.dport, 16),
    flags: FLAGS.filter(() => random(2)),
    icmp: { type: pick([0, 2, 3, 8, 136]), code: pick([0, 4]) },
    vlans: [within(rule.vlan, 8), within(rule.innerVlan, 8)].slice(0, random(3)),
    srcMac: `02:00:00:0${random(2)}:00:0${random(2)}`,
    dstMac: `0${random(2) * 2}:00:00:00:00:01`,
    later: proto !== 'arp' && random(10) === 0,
  };
}

function toFrame({ family, flags, later, ...packet }) {
  const spec = { ...packet, src: format[family](packet.src), dst: format[family](packet.dst) };
  if (packet.proto === 'arp') return buildArp(spec);
  return { ...spec, tcp: { flags }, payload: 24, ...(later && { fragment: { offset: 64 } }) };
}

function isEssential({ proto, icmp, later }) {
  if (later) return false;
  if (proto === 'icmp') return icmp.type === 3 && icmp.code === 4;
  return proto === 'arp' || (proto === 'icmpv6' && [2, 136].includes(icmp.type));
}

function matches(rule, packet) {
  const meets = (list, accepts) => list === undefined || list.some(accepts);
  const inSpans = (list, value) => meets(list, ({ first, last }) => first <= value && value <= last);
  const shows = (...protocols) => !packet.later && protocols.includes(packet.proto);
  return (
    (!isEssential(packet) || Boolean(rule.proto ?? rule.srcMac ?? rule.dstMac)) &&
    ['src', 'dst'].every((name) => !rule[name] || holds(rule[name], packet.family, packet[name])) &&
    ['proto', 'srcMac', 'dstMac'].every((name) => meets(rule[name], (value) => value === packet[name])) &&
    ['sport', 'dport'].every((name) => inSpans(rule[name], shows('tcp', 'udp') ? packet[name] : undefined)) &&
    meets(
      rule.tcpFlags,
      ({ set, clear }) => shows('tcp') && packet.flags.includes(set) && !packet.flags.includes(clear),
    ) &&
    meets(rule.icmpType, (type) => shows('icmp', 'icmpv6') && type === packet.icmp.type) &&
    inSpans(rule.vlan, packet.vlans[0]) &&
    inSpans(rule.innerVlan, packet.vlans[1])
  );
}

test('random rules pick the same rule as a scan of them', async (context) => {
  const { api, verdict } = await sandboxed(context);
  const property = fc.asyncProperty(fc.integer(), fc.constantFrom(1, 5, 64, 65, 600), async (seed, count) => {
    const random = seeded(seed);
    const domain = makeDomain(random);
    const rules = Array.from({ length: count }, () => makeRule(random, domain));
    const fallback = domain.pick(['pass', 'drop']);
    await api.configure({ default: fallback, rules: rules.map(toOptions) });
    const packetsOf = () => api.stats().rules.map(({ passed, dropped }) => passed.packets + dropped.packets);
    const expected = packetsOf();
    for (let round = 0; round < 700; round++) {
      const packet = makePacket(random, domain, domain.pick(rules));
      const index = rules.findIndex((rule) => matches(rule, packet));
      if (index >= 0) expected[index]++;
      expect(verdict(toFrame(packet))).toBe(
        rules[index]?.action ?? (packet.later || isEssential(packet) ? 'pass' : fallback),
      );
    }
    expect(packetsOf()).toEqual(expected);
  });
  await fc.assert(property, { seed: 3, numRuns: 10, endOnFailure: true, examples: [[1, 4500]] });
});

test('1 to 10,000 rules load, and cost the verifier about the same', async (context) => {
  const { api, sandbox, verdict } = await sandboxed(context);
  const work = [];
  for (const count of [1, 100, 1000, 10_000]) {
    const ends = [1, 2].map((host) => ({ action: 'drop', src: `198.18.0.${host}`, dport: 9 }));
    await api.configure({ rules: [ends[0], ...mixedRules(Math.max(0, count - 2)), ends[1]].slice(0, count) });
    const verdicts = [1, 2, 3].map((host) => verdict({ src: `198.18.0.${host}`, dst: '198.19.0.1' }));
    expect(verdicts).toEqual(['drop', count > 1 ? 'drop' : 'pass', 'pass']);
    const program = sandbox.openProgram('firewall');
    work.push(program.info().verifiedInstructions);
    program.close();
  }
  expect(Math.max(...work)).toBeLessThan(3 * work[0]);
});

test('the express lane decides and counts as the general path does, on damaged frames too', async (context) => {
  // A rule that matches nothing here switches the lane off.
  const both = [await sandboxed(context), await sandboxed(context, { rules: [{ action: 'drop', vlan: 4094 }] })];
  for (const { api } of both) {
    await api.import(Buffer.from('10.0.0.0/30\n10.0.0.8'), { name: 'bad' });
    await api.import(Buffer.from('10.0.0.1'), { name: 'good', allow: true });
    await api.block('10.1.0.5');
    await api.allow('10.2.0.1');
  }
  const random = seeded(5);
  const verdicts = new Set();
  for (let round = 0; round < 3000; round++) {
    const whole = buildFrame({
      src: `10.${random(3)}.0.${random(10)}`,
      proto: ['tcp', 'udp'][random(2)],
      payload: random(30),
    });
    if (random(2)) whole[[12, 14, 16, 17, 20, 21, 23, 46][random(8)]] = random(256);
    const frame = random(4) ? whole : whole.subarray(0, 14 + random(whole.length - 13));
    const [quick, general] = both.map(({ verdict }) => verdict(frame));
    expect(quick, frame.toString('hex')).toBe(general);
    verdicts.add(quick);
  }
  const [quick, general] = both.map(({ api }) => ({ ...api.stats(), rules: [] }));
  expect([quick, verdicts.size]).toEqual([general, 2]);
});
