/** Addresses and protocol numbers as text. */

const PROTOCOLS: Record<number, string> = {
  1: 'icmp',
  2: 'igmp',
  4: 'ipip',
  6: 'tcp',
  17: 'udp',
  33: 'dccp',
  41: 'ipv6',
  46: 'rsvp',
  47: 'gre',
  50: 'esp',
  51: 'ah',
  58: 'icmpv6',
  59: 'none',
  89: 'ospf',
  103: 'pim',
  112: 'vrrp',
  115: 'l2tp',
  132: 'sctp',
  136: 'udplite',
};

export function protocolName(protocol: number): string {
  return PROTOCOLS[protocol] ?? `ip-${protocol}`;
}

export function macText(bytes: Buffer, at: number): string {
  return bytes.toString('hex', at, at + 6).replace(/..(?!$)/g, '$&:');
}

export function ipv4Text(bytes: Buffer, at: number): string {
  return `${bytes[at]}.${bytes[at + 1]}.${bytes[at + 2]}.${bytes[at + 3]}`;
}

/** In the canonical form of RFC 5952: the first of the longest runs of two or more zero groups becomes `::`. */
export function ipv6Text(bytes: Buffer, at: number): string {
  const groups: string[] = [];
  let [run, longest, longestEnd] = [0, 1, 0];
  for (let index = 0; index < 8; index++) {
    const group = bytes.readUInt16BE(at + index * 2);
    groups.push(group.toString(16));
    run = group === 0 ? run + 1 : 0;
    if (run > longest) [longest, longestEnd] = [run, index + 1];
  }
  if (longestEnd === 0) return groups.join(':');
  return `${groups.slice(0, longestEnd - longest).join(':')}::${groups.slice(longestEnd).join(':')}`;
}
