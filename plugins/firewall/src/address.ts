/** Addresses, prefixes and ranges, to and from text. */

export type Family = 4 | 6;

export interface Range {
  family: Family;
  first: bigint;
  last: bigint;
}

export interface Prefix {
  family: Family;
  address: bigint;
  length: number;
}

export const FAMILIES = [4, 6] as const;
export const BITS = { 4: 32, 6: 128 } as const;
/** How many 32-bit words an address takes. */
export const WORDS = { 4: 1, 6: 4 } as const;

const IPV4 = /^(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})$/;
const HEX_GROUP = /^[\da-f]{1,4}$/i;
const LONGEST_RANGE_TEXT = 256;

/** Zero-padded octets are decimal, as feeds mean them. */
function parseIpv4(text: string): number | undefined {
  const octets = IPV4.exec(text)?.slice(1).map(Number);
  return octets?.every((octet) => octet < 256) ? octets.reduce((sum, octet) => sum * 256 + octet) : undefined;
}

function parseIpv6(text: string): bigint | undefined {
  const tailAt = text.lastIndexOf(':') + 1;
  const tail = parseIpv4(text.slice(tailAt));
  const hex =
    tail === undefined ? text : `${text.slice(0, tailAt)}${(tail >>> 16).toString(16)}:${(tail & 0xffff).toString(16)}`;
  const [before = [], after, extra] = hex.split('::').map((half) => (half ? half.split(':') : []));
  const missing = 8 - before.length - (after?.length ?? 0);
  if (extra || (after ? missing < 1 : missing !== 0)) return undefined;
  const groups = [...before, ...Array<string>(missing).fill('0'), ...(after ?? [])];
  if (!groups.every((group) => HEX_GROUP.test(group))) return undefined;
  return BigInt(`0x${groups.map((group) => group.padStart(4, '0')).join('')}`);
}

export function parseAddress(text: string): Range | undefined {
  const family = text.includes(':') ? 6 : 4;
  const value = family === 6 ? parseIpv6(text) : parseIpv4(text);
  return value === undefined ? undefined : { family, first: BigInt(value), last: BigInt(value) };
}

/** The prefix length that a dotted mask stands for. */
export function maskLength(text: string): number | undefined {
  const mask = parseIpv4(text);
  if (mask === undefined) return undefined;
  const hostBits = ~mask >>> 0;
  return hostBits & (hostBits + 1) ? undefined : Math.clz32(hostBits);
}

/** Host bits under the prefix are ignored. */
export function prefixRange({ family, address, length }: Prefix): Range {
  const hostBits = (1n << BigInt(BITS[family] - length)) - 1n;
  return { family, first: address & ~hostBits, last: address | hostBits };
}

export function rangeBetween(start: Range | undefined, end: Range | undefined): Range | undefined {
  if (!start || start.family !== end?.family || start.first > end.last) return undefined;
  return { family: start.family, first: start.first, last: end.last };
}

/** Reads `192.0.2.7`, `2001:db8::/32`, `192.0.2.0/255.255.255.0` or `192.0.2.0 - 192.0.2.99`. */
export function parseRange(text: string): Range | undefined {
  if (text.length > LONGEST_RANGE_TEXT) return undefined;
  const separator = text.search(/[-/]/);
  const start = parseAddress((separator < 0 ? text : text.slice(0, separator)).trim());
  if (!start) return undefined;
  if (separator < 0) return unmapped(start);
  const rest = text.slice(separator + 1).trim();
  if (text[separator] === '-') return rangeBetween(start, parseAddress(rest));
  const { family, first: address } = start;
  const length = /^\d{1,3}$/.test(rest) ? Number(rest) : family === 4 ? maskLength(rest) : undefined;
  return length === undefined || length > BITS[family] ? undefined : prefixRange({ family, address, length });
}

/** Dual-stack servers log an IPv4 client as `::ffff:192.0.2.7`. Prefixes stay IPv6: bogon lists hold `::ffff:0:0/96`. */
function unmapped(address: Range): Range {
  if (address.first >> 32n !== 0xffffn) return address;
  const value = BigInt.asUintN(32, address.first);
  return { family: 4, first: value, last: value };
}

/** The fewest prefixes that make up the range. */
export function toPrefixes({ family, first, last }: Range): Prefix[] {
  const prefixes: Prefix[] = [];
  for (let address = first; address <= last; ) {
    let size = 1n;
    let length: number = BITS[family];
    for (; (address & size) === 0n && address + 2n * size - 1n <= last; size *= 2n) length--;
    prefixes.push({ family, address, length });
    address += size;
  }
  return prefixes;
}

function formatIpv6(address: bigint): string {
  const groups = address.toString(16).padStart(32, '0').match(/.{4}/g) ?? [];
  const text = `:${groups.map((group) => group.replace(/^0{1,3}/, '')).join(':')}:`;
  const longestGap = text.match(/:(0:){2,}/g)?.reduce((best, gap) => (gap.length > best.length ? gap : best));
  return (longestGap ? text.replace(longestGap, '::') : text).replace(/^:(?!:)|(?<!:):$/g, '');
}

/** A single address is written without a length. */
export function formatPrefix({ family, address, length }: Prefix): string {
  const low = Number(BigInt.asUintN(32, address));
  const text =
    family === 4 ? `${low >>> 24}.${(low >>> 16) & 255}.${(low >>> 8) & 255}.${low & 255}` : formatIpv6(address);
  return length === BITS[family] ? text : `${text}/${length}`;
}

export function writeWords(target: Uint32Array, offset: number, width: number, value: bigint): void {
  for (let word = width - 1, rest = value; word >= 0; word--, rest >>= 32n) {
    target[offset + word] = Number(BigInt.asUintN(32, rest));
  }
}

export function readWords(source: Uint32Array, offset: number, width: number): bigint {
  let value = 0n;
  for (let word = 0; word < width; word++) value = (value << 32n) | BigInt(source[offset + word] as number);
  return value;
}
