/** IP and MAC addresses, between text and bytes. */
import { isIP, SocketAddress } from 'node:net';

export const isIPv6 = (address: string): boolean => address.includes(':');

/** The one spelling by which an address is compared and hashed, or undefined if `text` is no address. */
export function canonicalAddress(text: string): string | undefined {
  const family = text.includes('%') ? 0 : isIP(text);
  if (!family) return undefined;
  return family === 4 ? text : new SocketAddress({ address: text, family: 'ipv6' }).address;
}

/** 4 bytes or 16. */
export function addressBytes(address: string): Buffer {
  if (!isIPv6(address)) return Buffer.from(address.split('.').map(Number));
  // The URL parser turns a dotted tail into groups like the others.
  const [head = '', tail = ''] = new URL(`http://[${address}]`).hostname.slice(1, -1).split('::');
  const digits = (groups: string) => (groups ? groups.split(':').map((group) => group.padStart(4, '0')) : []).join('');
  return Buffer.from(digits(head).padEnd(32 - digits(tail).length, '0') + digits(tail), 'hex');
}

export function addressText(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  return new SocketAddress({ address: bytes.toString('hex').replace(/(.{4})(?!$)/g, '$1:'), family: 'ipv6' }).address;
}

export const macBytes = (mac: string): Buffer => Buffer.from(mac.replaceAll(':', ''), 'hex');
export const macText = (bytes: Buffer): string => bytes.toString('hex').replace(/(..)(?!$)/g, '$1:');

export function withPort(address: string, port: number | undefined): string {
  if (port === undefined) return address;
  return isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`;
}

/** Splits `192.0.2.1:80`, `[2001:db8::1]:80`, `:80` or a bare address. The parts are not checked. */
export function splitPort(text: string): { address?: string; port?: number } {
  const match = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d+))?$/.exec(text);
  if (!match) return { address: text };
  return { address: match[1] ?? (match[2] || undefined), port: match[3] === undefined ? undefined : Number(match[3]) };
}

/** An address or a prefix, as its first address and the count of bits that may vary. */
export function splitPrefix(text: string): { address: string; freeBits: number } {
  const [address = '', length] = text.split('/');
  return { address, freeBits: length === undefined ? 0 : (isIPv6(address) ? 128 : 32) - Number(length) };
}
