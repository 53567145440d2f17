/** Protocol, TCP flags and ICMP type as one number, as `kind_of()` in bpf/kinds.h computes it. */
import type { Rule } from './schema.js';
import { PROTOCOLS, parseAll, parseIcmpType, parseProtocol, parseTcpFlags } from './values.js';

const [TCP, ICMP, ICMPV6, FRAGMENTATION_NEEDED, ARP] = [256, 512, 768, 1024, 1025];
export const KIND_COUNT = 1027;

const UNREACHABLE = 3;
const ESSENTIAL = new Set([
  ARP,
  FRAGMENTATION_NEEDED,
  ...[2, 130, 133, 134, 135, 136, 137].map((type) => ICMPV6 + type),
]);
const ALL_KINDS = Array.from({ length: KIND_COUNT }, (_, kind) => kind);

function protocolOf(kind: number): number | 'arp' | undefined {
  if (kind < TCP) return kind;
  if (kind < ICMP) return PROTOCOLS.tcp;
  if (kind < ICMPV6 || kind === FRAGMENTATION_NEEDED) return PROTOCOLS.icmp;
  if (kind < FRAGMENTATION_NEEDED) return PROTOCOLS.icmpv6;
  return kind === ARP ? 'arp' : undefined;
}

/** "Drop everything else" must not cut the host off, so only a rule that names them sees the packets that it needs. */
function seesEssentials(rule: Rule): boolean {
  return Boolean(rule.proto ?? rule.icmpType ?? rule.ethertype ?? rule.srcMac ?? rule.dstMac);
}

function icmpKinds(rule: Rule): Set<number> | undefined {
  if (!rule.icmpType) return undefined;
  const kinds = new Set<number>();
  for (const { icmp, icmpv6 } of parseAll(rule.icmpType, parseIcmpType)) {
    if (typeof icmp === 'number') kinds.add(ICMP + icmp);
    if (icmp === UNREACHABLE || icmp === 'fragmentation-needed') kinds.add(FRAGMENTATION_NEEDED);
    if (icmpv6 !== undefined) kinds.add(ICMPV6 + icmpv6);
  }
  return kinds;
}

/** Equal for two rules that accept the same kinds for the same reasons. */
export function kindCondition(rule: Rule): string {
  const hasPorts = Boolean(rule.sport ?? rule.dport);
  return JSON.stringify([rule.proto, rule.tcpFlags, rule.icmpType, hasPorts, seesEssentials(rule)]);
}

export function kindsOf(rule: Rule): number[] {
  const protocols = rule.proto && new Set<unknown>(parseAll(rule.proto, parseProtocol));
  const flags = rule.tcpFlags && parseAll(rule.tcpFlags, parseTcpFlags);
  const types = icmpKinds(rule);
  return ALL_KINDS.filter((kind) => {
    const protocol = protocolOf(kind);
    const isTcp = kind >= TCP && kind < ICMP;
    if (protocols && !protocols.has(protocol)) return false;
    if (flags && !(isTcp && flags.some(({ mask, set }) => (kind & mask) === set))) return false;
    if ((rule.sport ?? rule.dport) && !isTcp && protocol !== PROTOCOLS.udp) return false;
    return types ? types.has(kind) : seesEssentials(rule) || !ESSENTIAL.has(kind);
  });
}
