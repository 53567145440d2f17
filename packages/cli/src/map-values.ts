/** Map keys and values as text. */
import { isIPv4, isIPv6 } from 'node:net';
import { parseScalarOrFlow } from './values.js';

function ipv6Bytes(text: string): Buffer {
  const [head = [], tail = []] = new URL(`http://[${text}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill('0'), ...tail];
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex');
}

/** Addresses and `hex:` strings stand for their bytes, in network order. */
function withBytes(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withBytes);
  if (typeof value === 'object' && value !== null) {
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, withBytes(item)]));
  }
  if (typeof value !== 'string') return value;
  if (isIPv4(value)) return Buffer.from(value.split('.').map(Number));
  if (isIPv6(value) && !value.includes('%')) return ipv6Bytes(value);
  const isHex = /^(hex:([\da-f]{2})*|([\da-f]{2}:){5}[\da-f]{2})$/i.test(value);
  return isHex ? Buffer.from(value.replace(/^hex|:/gi, ''), 'hex') : value;
}

export const readMapValue = async (text: string): Promise<unknown> => withBytes(await parseScalarOrFlow(text));

/** The reverse, so that what is printed can be typed back in. */
export function showMapValue(value: unknown): unknown {
  if (value instanceof Uint8Array) return `hex:${Buffer.from(value).toString('hex')}`;
  if (Array.isArray(value)) return value.map(showMapValue);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, showMapValue(item)]));
}
