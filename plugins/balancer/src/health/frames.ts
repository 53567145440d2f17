/** The frames of probes that take the forwarding path. */
import { addressBytes, isIPv6, macBytes } from '../address.js';
import { PROTOCOL } from '../records.js';

const ETHERNET_BYTES = 14;
const TUNNEL_PROTOCOL = { ipv4: 4, ipv6: 41 };
export const TCP_FLAG = { syn: 0x02, reset: 0x04, ack: 0x10 };

export interface Path {
  /** The prober's address, and the VIP. */
  client: string;
  vip: string;
  tunnel: { source: string; backend: string } | undefined;
  ownMac: string;
  nextHop: string;
}

export interface Reply {
  source: Buffer;
  protocol: number;
  sourcePort: number;
  destinationPort: number;
  /** From the transport header on. */
  segment: Buffer;
}

const words = (...values: number[]) => Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));

function checksum(...parts: Buffer[]): number {
  const sum = Buffer.concat(parts).reduce((total, byte, index) => total + (index % 2 ? byte : byte << 8), 0);
  // The remainder is the one's-complement sum. It never gives a checksum of 0, which UDP reserves.
  return 0xffff - (sum % 0xffff);
}

function ipPacket(source: string, destination: string, protocol: number, payload: Buffer): Buffer {
  const addresses = [addressBytes(source), addressBytes(destination)];
  if (isIPv6(source))
    return Buffer.concat([words(0x6000, 0, payload.length, (protocol << 8) | 64), ...addresses, payload]);
  const header = Buffer.concat([words(0x4500, 20 + payload.length, 0, 0x4000, (64 << 8) | protocol, 0), ...addresses]);
  header.writeUInt16BE(checksum(header), 10);
  return Buffer.concat([header, payload]);
}

function frameOf({ client, vip, tunnel, ownMac, nextHop }: Path, protocol: number, segment: Buffer): Buffer {
  const sum = checksum(addressBytes(client), addressBytes(vip), words(protocol, segment.length), segment);
  segment.writeUInt16BE(sum, protocol === PROTOCOL.tcp ? 16 : 6);
  const inner = ipPacket(client, vip, protocol, segment);
  const carried = TUNNEL_PROTOCOL[isIPv6(vip) ? 'ipv6' : 'ipv4'];
  const packet = tunnel ? ipPacket(tunnel.source, tunnel.backend, carried, inner) : inner;
  const etherType = isIPv6(tunnel?.backend ?? vip) ? 0x86dd : 0x0800;
  return Buffer.concat([macBytes(nextHop), macBytes(ownMac), words(etherType), packet]);
}

export function tcpFrame(path: Path, from: number, to: number, sequence: number, flags: number): Buffer {
  return frameOf(
    path,
    PROTOCOL.tcp,
    words(from, to, sequence >>> 16, sequence & 0xffff, 0, 0, 0x5000 | flags, 1024, 0, 0),
  );
}

export function udpFrame(path: Path, from: number, to: number, payload: Buffer): Buffer {
  return frameOf(path, PROTOCOL.udp, Buffer.concat([words(from, to, 8 + payload.length, 0), payload]));
}

/** Takes what bpf/probe.bpf.c lets through: TCP or UDP straight after a plain IP header. */
export function parseReply(frame: Buffer): Reply | undefined {
  const ip = frame.subarray(ETHERNET_BYTES);
  if (ip.length < 28) return undefined;
  const ipv6 = ip.readUInt8(0) >> 4 === 6;
  const protocol = ip.readUInt8(ipv6 ? 6 : 9);
  const segment = ipv6 ? ip.subarray(40, 40 + ip.readUInt16BE(4)) : ip.subarray(20, ip.readUInt16BE(2));
  if (segment.length < (protocol === PROTOCOL.tcp ? 20 : 8)) return undefined;
  const source = ipv6 ? ip.subarray(8, 24) : ip.subarray(12, 16);
  return { source, protocol, sourcePort: segment.readUInt16BE(0), destinationPort: segment.readUInt16BE(2), segment };
}
