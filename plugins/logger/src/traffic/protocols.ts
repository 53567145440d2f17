import type { Count } from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import { protocolName } from '../network.js';

export interface ProtocolCount extends Count {
  /** The protocol's name, or `non-ip` or `malformed`. */
  proto: string;
  /** The IP protocol number; null for those two. */
  number: number | null;
}

/** The slots after the protocol numbers in bpf/protocols.bpf.c. */
const OTHER_SLOTS: Record<number, string> = { 256: 'non-ip', 257: 'malformed' };

export function readProtocols(map: BpfMap<number, Record<keyof Count, bigint>[]>): ProtocolCount[] {
  const rows: ProtocolCount[] = [];
  for (const [slot, cpus] of map.entries()) {
    const total = (field: keyof Count): number => cpus.reduce((sum, cpu) => sum + Number(cpu[field]), 0);
    const other = OTHER_SLOTS[slot];
    const row = { proto: other ?? protocolName(slot), number: other ? null : slot };
    if (total('packets') > 0) rows.push({ ...row, packets: total('packets'), bytes: total('bytes') });
  }
  return rows.sort((first, second) => second.bytes - first.bytes);
}
