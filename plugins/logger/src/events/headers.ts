/** Reads a frame's headers, as far as they were captured and make sense. */
import { ipv4Text, ipv6Text, macText, protocolName } from '../network.js';

export interface Headers {
  /** `tcp`, `icmpv6`, `arp`; `ip-253` or `ether-0x88b5` where there is no name; `malformed` for a broken IP header. */
  proto: string;
  /** IP addresses, or else MAC addresses. */
  src: string | null;
  dst: string | null;
  sport: number | null;
  dport: number | null;
  /** Outermost first. */
  vlans: number[];
  /** A later fragment has no ports. */
  fragment: 'first' | 'later' | null;
}

const [IPV4, ARP, IPV6, LACP, MPLS, LLDP] = [0x0800, 0x0806, 0x86dd, 0x8809, 0x8847, 0x88cc];
const VLAN_TYPES = new Set([0x8100, 0x88a8, 0x9100]);
const ETHERTYPES: Record<number, string> = { [ARP]: 'arp', [LACP]: 'lacp', [MPLS]: 'mpls', [LLDP]: 'lldp' };
const MAX_802_3_LENGTH = 1500;

const [FRAGMENT, AUTHENTICATION] = [44, 51];
const IPV6_EXTENSIONS = new Set([0, 43, FRAGMENT, AUTHENTICATION, 60]);
const PROTOCOLS_WITH_PORTS = new Set([6, 17, 33, 132, 136]);

export function readHeaders(frame: Buffer): Headers {
  const headers: Headers = {
    proto: 'malformed',
    src: null,
    dst: null,
    sport: null,
    dport: null,
    vlans: [],
    fragment: null,
  };
  if (frame.length < 14) return headers;
  let at = 14;
  let ethertype = frame.readUInt16BE(12);
  for (; VLAN_TYPES.has(ethertype) && at + 4 <= frame.length; at += 4) {
    headers.vlans.push(frame.readUInt16BE(at) & 0x0fff);
    ethertype = frame.readUInt16BE(at + 2);
  }
  if (ethertype === IPV4) readIpv4(frame, at, headers);
  else if (ethertype === IPV6) readIpv6(frame, at, headers);
  else if (ethertype <= MAX_802_3_LENGTH) headers.proto = 'llc';
  else headers.proto = ETHERTYPES[ethertype] ?? `ether-0x${ethertype.toString(16).padStart(4, '0')}`;
  if (ethertype === ARP) readArp(frame, at, headers);
  headers.src ??= macText(frame, 6);
  headers.dst ??= macText(frame, 0);
  return headers;
}

function readArp(frame: Buffer, at: number, headers: Headers): void {
  if (at + 28 > frame.length || frame.readUInt16BE(at + 2) !== IPV4 || frame.readUInt8(at + 4) !== 6) return;
  headers.src = ipv4Text(frame, at + 14);
  headers.dst = ipv4Text(frame, at + 24);
}

function readIpv4(frame: Buffer, at: number, headers: Headers): void {
  if (at + 20 > frame.length || frame.readUInt8(at) >> 4 !== 4) return;
  const headerLength = (frame.readUInt8(at) & 0x0f) * 4;
  if (headerLength < 20) return;
  headers.src = ipv4Text(frame, at + 12);
  headers.dst = ipv4Text(frame, at + 16);
  const fragment = frame.readUInt16BE(at + 6);
  if (fragment & 0x3fff) headers.fragment = fragment & 0x1fff ? 'later' : 'first';
  const end = packetEnd(frame, at, frame.readUInt16BE(at + 2));
  readTransport(frame, at + headerLength, end, frame.readUInt8(at + 9), headers);
}

function readIpv6(frame: Buffer, start: number, headers: Headers): void {
  if (start + 40 > frame.length || frame.readUInt8(start) >> 4 !== 6) return;
  headers.src = ipv6Text(frame, start + 8);
  headers.dst = ipv6Text(frame, start + 24);
  let at = start + 40;
  const end = packetEnd(frame, at, frame.readUInt16BE(start + 4));
  let protocol = frame.readUInt8(start + 6);
  while (IPV6_EXTENSIONS.has(protocol) && at + 8 <= end && headers.fragment !== 'later') {
    let length = 8;
    if (protocol === FRAGMENT) {
      const fragment = frame.readUInt16BE(at + 2);
      if (fragment & 0xfff9) headers.fragment = fragment & 0xfff8 ? 'later' : 'first';
    } else length += frame.readUInt8(at + 1) * (protocol === AUTHENTICATION ? 4 : 8);
    protocol = frame.readUInt8(at);
    at += length;
  }
  readTransport(frame, at, end, protocol, headers);
}

/** Leaves out Ethernet padding. Segmentation offload and jumbograms claim a length of 0. */
function packetEnd(frame: Buffer, at: number, claimedLength: number): number {
  return claimedLength === 0 ? frame.length : Math.min(frame.length, at + claimedLength);
}

function readTransport(frame: Buffer, at: number, end: number, protocol: number, headers: Headers): void {
  headers.proto = protocolName(protocol);
  if (!PROTOCOLS_WITH_PORTS.has(protocol) || headers.fragment === 'later' || at + 4 > end) return;
  headers.sport = frame.readUInt16BE(at);
  headers.dport = frame.readUInt16BE(at + 2);
}
