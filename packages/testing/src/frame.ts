import { isIPv6 } from 'node:net';
import { checkOptions, type OptionType } from '@xdpchain/core';
import { addressBytes, checksum, long, padded, words } from './wire.js';

const PROTOCOLS = { icmp: 1, tcp: 6, udp: 17, icmpv6: 58 };
const EXTENSIONS = { 'hop-by-hop': 0, routing: 43, fragment: 44, auth: 51, destination: 60 };
const TCP_FLAGS = { fin: 1, syn: 2, rst: 4, psh: 8, ack: 16, urg: 32, ece: 64, cwr: 128 };
const SOURCE_MAC = '02:00:00:00:00:02';
const DESTINATION_MAC = '02:00:00:00:00:01';

type Extension = keyof typeof EXTENSIONS;

export interface EthernetSpec {
  srcMac?: string;
  dstMac?: string;
  /** Outermost first. A number is the ID of an 802.1Q tag. */
  vlans?: (number | { id: number; tpid?: number })[];
}

/** Whatever is left out has a default: UDP from 192.0.2.2:40000 to 192.0.2.1:9, with no payload. */
export interface PacketSpec {
  /** The packet is IPv6 if either address is. */
  src?: string;
  dst?: string;
  /** `icmp` means ICMPv6 in IPv6. With a number, `payload` follows the IP headers directly. */
  proto?: keyof typeof PROTOCOLS | number;
  ttl?: number;
  tos?: number;
  /** Of the IPv4 header, or of the IPv6 fragment header. */
  id?: number;
  dontFragment?: boolean;
  ipOptions?: Uint8Array;
  /** IPv6 extension headers, in order. `length` is in bytes: a multiple of 8, and 8 unless set. */
  extensions?: (Extension | { type: Extension; length?: number })[];
  /** Marks a fragment; `offset` is in bytes. Past offset 0, `payload` follows the IP headers directly. */
  fragment?: { offset?: number; more?: boolean };
  sport?: number;
  dport?: number;
  /** The flags are `syn` unless set. */
  tcp?: { flags?: (keyof typeof TCP_FLAGS)[]; seq?: number; ack?: number; window?: number; options?: Uint8Array };
  /** An echo request unless set. `rest` is the header's second word. */
  icmp?: { type?: number; code?: number; rest?: number };
  /** Bytes, UTF-8 text, or a count of zero bytes. */
  payload?: Uint8Array | string | number;
}

export type FrameSpec = EthernetSpec & PacketSpec;

const FRAME_KEYS: Record<keyof FrameSpec, OptionType> = {
  ...{ srcMac: 'string', dstMac: 'string', vlans: 'array', src: 'string', dst: 'string', proto: 'any' },
  ...{ ttl: 'number', tos: 'number', id: 'number', dontFragment: 'boolean', ipOptions: 'object', extensions: 'array' },
  ...{ fragment: 'object', sport: 'number', dport: 'number', tcp: 'object', icmp: 'object', payload: 'any' },
};

export interface ArpSpec extends EthernetSpec {
  operation?: 'request' | 'reply';
  src?: string;
  dst?: string;
}

/** An Ethernet frame that holds an IP packet, with right lengths and checksums. */
export function buildFrame(spec: FrameSpec = {}): Buffer {
  return buildEthernet(etherType(spec), buildPacket(spec), spec);
}

/** An IP packet alone, to put in a tunnel or quote in an ICMP error. */
export function buildPacket(spec: PacketSpec = {}): Buffer {
  checkOptions('A packet', spec, FRAME_KEYS);
  return withIpHeaders(spec, spec.fragment?.offset ? payloadBytes(spec) : segment(spec));
}

/** The frames of one packet, cut into fragments of `size` bytes (a multiple of 8) after the IP headers. */
export function buildFragments(spec: FrameSpec, size: number): Buffer[] {
  checkOptions('A packet', spec, FRAME_KEYS);
  if (size <= 0 || size % 8) throw new RangeError(`A fragment's size must be a multiple of 8, not ${size}`);
  const whole = segment(spec);
  return Array.from({ length: Math.ceil(whole.length / size) }, (_, index) => {
    const offset = index * size;
    const fragment = { offset, more: offset + size < whole.length };
    const packet = withIpHeaders({ ...spec, fragment }, whole.subarray(offset, offset + size));
    return buildEthernet(etherType(spec), packet, spec);
  });
}

export function buildArp(spec: ArpSpec = {}): Buffer {
  const reply = spec.operation === 'reply';
  const { srcMac = SOURCE_MAC, dstMac = reply ? DESTINATION_MAC : 'ff:ff:ff:ff:ff:ff' } = spec;
  const { src, dst } = endpoints(spec);
  const target = reply ? addressBytes(dstMac) : Buffer.alloc(6);
  const body = Buffer.concat([words(1, 0x0800, 0x0604, reply ? 2 : 1), addressBytes(srcMac), src, target, dst]);
  return buildEthernet(0x0806, body, { ...spec, dstMac });
}

/** A frame of any EtherType. It is not padded to 60 bytes. */
export function buildEthernet(type: number, payload: Uint8Array, spec: EthernetSpec = {}): Buffer {
  const { srcMac = SOURCE_MAC, dstMac = DESTINATION_MAC, vlans = [] } = spec;
  const tags = vlans.map((tag) => (typeof tag === 'number' ? words(0x8100, tag) : words(tag.tpid ?? 0x8100, tag.id)));
  return Buffer.concat([addressBytes(dstMac), addressBytes(srcMac), ...tags, words(type), payload]);
}

function endpoints(spec: PacketSpec) {
  const ipv6 = isIPv6(spec.src ?? '') || isIPv6(spec.dst ?? '');
  const src = addressBytes(spec.src ?? (ipv6 ? '2001:db8::2' : '192.0.2.2'));
  const dst = addressBytes(spec.dst ?? (ipv6 ? '2001:db8::1' : '192.0.2.1'));
  if (src.length !== dst.length) throw new TypeError(`${spec.src} and ${spec.dst} are not of one family`);
  const { proto = spec.tcp ? 'tcp' : spec.icmp ? 'icmp' : 'udp' } = spec;
  const named = proto === 'icmp' && ipv6 ? 'icmpv6' : proto;
  return { ipv6, src, dst, proto: named, protocol: typeof named === 'number' ? named : PROTOCOLS[named] };
}

function etherType(spec: PacketSpec): number {
  return endpoints(spec).ipv6 ? 0x86dd : 0x0800;
}

function payloadBytes({ payload = 0 }: PacketSpec): Buffer {
  if (typeof payload === 'number') return Buffer.alloc(payload);
  return typeof payload === 'string' ? Buffer.from(payload, 'utf8') : Buffer.from(payload);
}

/** The transport header and the payload. */
function segment(spec: PacketSpec): Buffer {
  const { src, dst, proto, protocol } = endpoints(spec);
  const { sport = 40000, dport = 9, tcp = {}, icmp = {} } = spec;
  const payload = payloadBytes(spec);
  if (typeof proto === 'number') return payload;
  const seal = (checksumOffset: number, ...header: Buffer[]): Buffer => {
    const bytes = Buffer.concat([...header, payload]);
    const pseudoHeader = proto === 'icmp' ? [] : [src, dst, words(protocol, bytes.length)];
    const sum = checksum(...pseudoHeader, bytes);
    // In UDP, zero means that there is no checksum.
    bytes.writeUInt16BE(sum === 0 && proto === 'udp' ? 0xffff : sum, checksumOffset);
    return bytes;
  };
  if (proto === 'udp') return seal(6, words(sport, dport, 8 + payload.length, 0));
  if (proto === 'tcp') {
    const options = padded(tcp.options ?? Buffer.alloc(0), 4);
    const flags = (tcp.flags ?? ['syn']).reduce((bits, flag) => bits | TCP_FLAGS[flag], 0);
    const control = words(((5 + options.length / 4) << 12) | flags, tcp.window ?? 0xffff, 0, 0);
    return seal(16, words(sport, dport), long(tcp.seq ?? 1), long(tcp.ack ?? 0), control, options);
  }
  const type = icmp.type ?? (proto === 'icmp' ? 8 : 128);
  return seal(2, Buffer.from([type, icmp.code ?? 0, 0, 0]), long(icmp.rest ?? 0));
}

function withIpHeaders(spec: PacketSpec, body: Buffer): Buffer {
  if ((spec.fragment?.offset ?? 0) % 8) throw new RangeError("A fragment's offset must be a multiple of 8");
  return Buffer.concat([endpoints(spec).ipv6 ? ipv6Headers(spec, body.length) : ipv4Header(spec, body.length), body]);
}

function ipv4Header(spec: PacketSpec, bodyLength: number): Buffer {
  const { src, dst, protocol } = endpoints(spec);
  const { tos = 0, id = 1, ttl = 64, fragment = {} } = spec;
  const options = padded(spec.ipOptions ?? Buffer.alloc(0), 4);
  if (options.length > 40) throw new RangeError('IPv4 options take at most 40 bytes');
  const length = 20 + options.length;
  const place = (spec.dontFragment ? 0x4000 : 0) | (fragment.more ? 0x2000 : 0) | ((fragment.offset ?? 0) / 8);
  const fixed = words(0x4000 | ((length / 4) << 8) | tos, length + bodyLength, id, place, (ttl << 8) | protocol, 0);
  const header = Buffer.concat([fixed, src, dst, options]);
  header.writeUInt16BE(checksum(header), 10);
  return header;
}

function ipv6Headers(spec: PacketSpec, bodyLength: number): Buffer {
  const { src, dst, protocol } = endpoints(spec);
  const { tos = 0, id = 1, ttl = 64, fragment } = spec;
  const extensions = (spec.extensions ?? []).map((entry) => (typeof entry === 'string' ? { type: entry } : entry));
  if (fragment && !extensions.some(({ type }) => type === 'fragment')) extensions.push({ type: 'fragment' });
  const types = [...extensions.map(({ type }) => EXTENSIONS[type]), protocol];
  const chain = Buffer.concat(
    extensions.map(({ type, length = 8 }, index) => {
      const next = (types[index + 1] ?? protocol) << 8;
      if (type === 'fragment') {
        return Buffer.concat([words(next, (fragment?.offset ?? 0) | (fragment?.more ? 1 : 0)), long(id)]);
      }
      return Buffer.concat([words(next | (type === 'auth' ? length / 4 - 2 : length / 8 - 1))], length);
    }),
  );
  const fixed = words(0x6000 | (tos << 4), 0, chain.length + bodyLength, ((types[0] ?? protocol) << 8) | ttl);
  return Buffer.concat([fixed, src, dst, chain]);
}
