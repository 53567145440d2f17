/** The values that rules' fields take. Each parser returns undefined for text that isn't one. */

export interface Span {
  first: bigint;
  last: bigint;
}

export type Value = string | number;

export const PROTOCOLS = {
  ...{ icmp: 1, igmp: 2, ipip: 4, tcp: 6, udp: 17, ipv6: 41, gre: 47, esp: 50, ah: 51 },
  ...{ icmpv6: 58, ospf: 89, pim: 103, vrrp: 112, l2tp: 115, sctp: 132 },
};
export const ETHERTYPES = { ipv4: 0x0800, arp: 0x0806, ipv6: 0x86dd, lacp: 0x8809, mpls: 0x8847, lldp: 0x88cc };
export const TCP_FLAGS = ['fin', 'syn', 'rst', 'psh', 'ack', 'urg', 'ece', 'cwr'];

/** A type's number in ICMP and in ICMPv6. `fragmentation-needed` is one code of `destination-unreachable`. */
export interface IcmpType {
  icmp?: number | 'fragmentation-needed';
  icmpv6?: number;
}

export const ICMP_TYPES: Record<string, IcmpType> = {
  'echo-reply': { icmp: 0, icmpv6: 129 },
  'destination-unreachable': { icmp: 3, icmpv6: 1 },
  'packet-too-big': { icmp: 'fragmentation-needed', icmpv6: 2 },
  redirect: { icmp: 5, icmpv6: 137 },
  'echo-request': { icmp: 8, icmpv6: 128 },
  'router-advertisement': { icmp: 9, icmpv6: 134 },
  'router-solicitation': { icmp: 10, icmpv6: 133 },
  'time-exceeded': { icmp: 11, icmpv6: 3 },
  'parameter-problem': { icmp: 12, icmpv6: 4 },
  'timestamp-request': { icmp: 13 },
  'timestamp-reply': { icmp: 14 },
  'listener-query': { icmpv6: 130 },
  'neighbor-solicitation': { icmpv6: 135 },
  'neighbor-advertisement': { icmpv6: 136 },
};

const normal = (value: Value) => String(value).trim().toLowerCase();

function named<Meaning>(names: Record<string, Meaning>, text: string): Meaning | undefined {
  return Object.hasOwn(names, text) ? names[text] : undefined;
}

function parseNumber(value: Value, most: number): number | undefined {
  const text = normal(value);
  return /^(\d+|0x[\da-f]+)$/.test(text) && Number(text) <= most ? Number(text) : undefined;
}

function spanOf(first: number | bigint | undefined, last = first): Span | undefined {
  if (first === undefined || last === undefined || first > last) return undefined;
  return { first: BigInt(first), last: BigInt(last) };
}

function parseNumbers(value: Value, most: number): Span | undefined {
  const ends = String(value).split('-');
  const [first, last] = [ends[0], ends.at(-1)].map((end) => parseNumber(end ?? '', most));
  return ends.length > 2 || last === undefined ? undefined : spanOf(first, last);
}

export const parsePorts = (value: Value) => parseNumbers(value, 65535);
export const parseVlans = (value: Value) => parseNumbers(value, 4095);

/** Anything lower is a length, and far more likely `0800` without its `0x`. */
const LEAST_ETHERTYPE = 0x600;
/** Well-known types that lost their `0x`, and would match nothing. */
const MISREAD_ETHERTYPES = [8035, 8100, 8808, 8809, 8847, 8848, 8863, 8864, 9100];

export function parseEthertype(value: Value): Span | undefined {
  const type = named(ETHERTYPES, normal(value)) ?? parseNumber(value, 65535) ?? 0;
  const isMisread = MISREAD_ETHERTYPES.includes(type) && !normal(value).startsWith('0x');
  return type < LEAST_ETHERTYPE || isMisread ? undefined : spanOf(type);
}

export function parseMac(value: Value): Span | undefined {
  const text = normal(value);
  const isMac = /^[\da-f]{2}([:-][\da-f]{2}){5}$|^[\da-f]{4}(\.[\da-f]{4}){2}$/.test(text);
  return isMac ? spanOf(BigInt(`0x${text.replace(/[:.-]/g, '')}`)) : undefined;
}

export function parseProtocol(value: Value): number | 'arp' | undefined {
  const text = normal(value).replace(/^(icmp6|ipv6-icmp)$/, 'icmpv6');
  return text === 'arp' ? text : (named(PROTOCOLS, text) ?? parseNumber(value, 255));
}

export function parseIcmpType(value: Value): IcmpType | undefined {
  const number = parseNumber(value, 255);
  if (number !== undefined) return { icmp: number, icmpv6: number };
  return named(ICMP_TYPES, normal(value).replace('neighbour', 'neighbor'));
}

/** `syn !ack` asks for SYN to be set and ACK to be clear, and `none` for no flag at all. */
export function parseTcpFlags(value: Value): { mask: number; set: number } | undefined {
  if (normal(value) === 'none') return { mask: 255, set: 0 };
  let [mask, set] = [0, 0];
  for (const word of normal(value).split(/[\s,+]+/)) {
    const index = TCP_FLAGS.indexOf(word.replace(/^!/, ''));
    if (index < 0 || mask & (1 << index)) return undefined;
    mask |= 1 << index;
    if (!word.startsWith('!')) set |= 1 << index;
  }
  return { mask, set };
}

/** For values that the schema has already checked. */
export function parseAll<Parsed>(values: Value[], parse: (value: Value) => Parsed | undefined): Parsed[] {
  return values.flatMap((value) => parse(value) ?? []);
}
