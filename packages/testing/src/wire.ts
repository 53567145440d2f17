import { isIPv4, isIPv6 } from 'node:net';

/** The 4 or 16 bytes of an IP address, or the 6 of a MAC address. */
export function addressBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split('.').map(Number));
  if (/^([0-9a-f]{2}:){5}[0-9a-f]{2}$/i.test(address)) return Buffer.from(address.replaceAll(':', ''), 'hex');
  if (!isIPv6(address)) throw new TypeError(`${JSON.stringify(address)} is neither an IP nor a MAC address`);
  const [head = '', tail = ''] = address.split('::').map((half) =>
    half
      .split(':')
      .filter(Boolean)
      .map((group) => (group.includes('.') ? addressBytes(group).toString('hex') : group.padStart(4, '0')))
      .join(''),
  );
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

/** The Internet checksum of the parts, end to end. Data that holds its own right checksum gives 0. */
export function checksum(...parts: Uint8Array[]): number {
  let sum = 0;
  for (const [index, byte] of Buffer.concat(parts).entries()) sum += index % 2 ? byte : byte << 8;
  while (sum > 0xffff) sum = (sum % 0x10000) + Math.floor(sum / 0x10000);
  return ~sum & 0xffff;
}

/** 16-bit values in network order. */
export function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(values.length * 2);
  for (const [index, value] of values.entries()) bytes.writeUInt16BE(value, index * 2);
  return bytes;
}

/** A 32-bit value in network order. */
export function long(value: number): Buffer {
  return words(value >>> 16, value & 0xffff);
}

/** Adds zeros up to a multiple of `unit` bytes. */
export function padded(bytes: Uint8Array, unit: number): Buffer {
  return Buffer.concat([bytes], Math.ceil(bytes.length / unit) * unit);
}
