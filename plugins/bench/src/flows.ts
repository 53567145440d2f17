/** Made-up traffic: frames that differ in their source address and port. */

import { isIP } from 'node:net';
import { checkOptions, type OptionType } from '@xdpchain/core';
import { usage } from './usage.js';

export const MAX_FRAME_SIZE = 16_384;
export const MAX_FLOWS = 1 << 20;
export const MAX_TOTAL_BYTES = 256 << 20;
const ETHERNET_SIZE = 14;
const PROTOCOLS = { udp: { number: 17, size: 8, checksumAt: 6 }, tcp: { number: 6, size: 20, checksumAt: 16 } };
/** The ranges set aside for benchmarks, which no router forwards to the Internet. */
const DEFAULTS = {
  4: { source: '198.18.0.0/16', destination: '198.19.0.1' },
  6: { source: '2001:2::/64', destination: '2001:2:0:1::1' },
};

export interface FlowOptions {
  /** 1,024 unless set. */
  flows?: number;
  /** Bytes in a frame, without its checksum: 64, or the headers' size where that is more. */
  size?: number;
  /** Implied by an IPv6 address. */
  ipv6?: boolean;
  protocol?: 'udp' | 'tcp';
  /** An address, or a prefix over which the flows are spread. */
  source?: string;
  destination?: string;
  /** The destination port; 9 unless set. */
  port?: number;
  sourceMac?: string;
  destinationMac?: string;
}

const FLOW_OPTIONS: Record<keyof FlowOptions, OptionType> = {
  ...{ flows: 'number', size: 'number', ipv6: 'boolean', protocol: 'string', port: 'number' },
  ...{ source: 'string', destination: 'string', sourceMac: 'string', destinationMac: 'string' },
};

/** One valid frame for each flow. TCP frames are SYNs. The same options give the same frames. */
export function makeFlows(options: FlowOptions = {}): Buffer[] {
  checkOptions('makeFlows()', options, FLOW_OPTIONS);
  const { flows = 1024, port = 9 } = options;
  const family = options.ipv6 || `${options.source}${options.destination}`.includes(':') ? 6 : 4;
  const transport = PROTOCOLS[options.protocol ?? 'udp'];
  const source = parsePrefix(options.source ?? DEFAULTS[family].source, family);
  const destination = parsePrefix(options.destination ?? DEFAULTS[family].destination, family);
  const transportAt = ETHERNET_SIZE + (family === 4 ? 20 : 40);
  const headers = transportAt + transport.size;
  const { size = Math.max(64, headers) } = options;
  if (!(size >= headers && size <= MAX_FRAME_SIZE)) {
    throw usage(`These frames take ${headers} to ${MAX_FRAME_SIZE} bytes, not ${size}.`);
  }
  const ports = 0x10000 - 1024;
  const most = Math.min(MAX_FLOWS, Math.floor(MAX_TOTAL_BYTES / size), ports * 2 ** source.hostBits);
  if (!(flows >= 1 && flows <= most)) {
    throw usage(`Frames of this size and source allow 1 to ${most} flows, not ${flows}.`);
  }

  const template = Buffer.alloc(size);
  parseMac(options.destinationMac ?? '02:00:00:00:00:02').copy(template, 0);
  parseMac(options.sourceMac ?? '02:00:00:00:00:01').copy(template, 6);
  if (family === 4) {
    template.set([0x08, 0x00, 0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, transport.number], 12);
    template.writeUInt16BE(size - ETHERNET_SIZE, 16);
  } else {
    template.set([0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, transport.number, 64], 12);
    template.writeUInt16BE(size - transportAt, 18);
  }
  template.writeUInt16BE(port, transportAt + 2);
  if (transport === PROTOCOLS.udp) template.writeUInt16BE(size - transportAt, transportAt + 4);
  else template.set([0x50, 0x02, 0xff, 0xff], transportAt + 12);

  const addressesAt = transportAt - 2 * source.bytes.length;
  const sources = 2 ** source.hostBits;
  const all = Buffer.alloc(flows * size, template);
  return Array.from({ length: flows }, (_, flow) => {
    const frame = all.subarray(flow * size, (flow + 1) * size);
    writeAddress(frame, addressesAt, source, flow);
    writeAddress(frame, addressesAt + source.bytes.length, destination, flow);
    // Each time the addresses start again, the ports shift by one, so that no pair comes twice.
    frame.writeUInt16BE(1024 + (((flow % sources) * 7919 + Math.floor(flow / sources)) % ports), transportAt);
    if (family === 4) frame.writeUInt16BE(checksum(frame, ETHERNET_SIZE, transportAt, 0), 24);
    const sum = checksum(frame, addressesAt, headers, transport.number + size - transportAt);
    frame.writeUInt16BE(sum || 0xffff, transportAt + transport.checksumAt);
    return frame;
  });
}

interface Prefix {
  bytes: Buffer;
  /** How many of the last 32 bits vary. */
  hostBits: number;
}

function parsePrefix(text: string, family: 4 | 6): Prefix {
  const bits = family === 4 ? 32 : 128;
  const [, address = '', length = bits] = /^([^/%]*)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? [];
  if (isIP(address) !== family || Number(length) > bits) {
    throw usage(`${JSON.stringify(text)} is not an IPv${family} address or prefix.`);
  }
  return { bytes: addressBytes(address), hostBits: Math.min(32, bits - Number(length)) };
}

function addressBytes(address: string): Buffer {
  if (isIP(address) === 4) return Buffer.from(address.split('.').map(Number));
  // The URL parser rewrites every spelling, dotted ones too, as hexadecimal groups.
  const halves = new URL(`http://[${address}]`).hostname.slice(1, -1).split('::');
  const [head = '', tail = ''] = halves.map((half) => half.replace(/(\w+):?/g, (_, group) => group.padStart(4, '0')));
  return Buffer.from(head.padEnd(32 - tail.length, '0') + tail, 'hex');
}

/** An odd multiplier visits each address of the prefix once, in an order that no prefetcher follows. */
function writeAddress(frame: Buffer, offset: number, { bytes, hostBits }: Prefix, flow: number): void {
  const mask = 2 ** hostBits - 1;
  const last = bytes.length - 4;
  frame.set(bytes, offset);
  frame.writeInt32BE((bytes.readInt32BE(last) & ~mask) | (Math.imul(flow + 1, 0x9e3779b1) & mask), offset + last);
}

function parseMac(text: string): Buffer {
  if (!/^([0-9a-f]{2}[:-]){5}[0-9a-f]{2}$/i.test(text.trim())) {
    throw usage(`${JSON.stringify(text)} is not a MAC address such as 02:00:00:00:00:01.`);
  }
  return Buffer.from(text.replace(/[\s:-]/g, ''), 'hex');
}

/** Payloads are zero, so the headers give the whole sum. */
function checksum(frame: Buffer, start: number, end: number, initial: number): number {
  let sum = initial;
  for (let offset = start; offset < end; offset += 2) sum += frame.readUInt16BE(offset);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}
