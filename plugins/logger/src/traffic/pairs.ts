import type { Count } from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import { ipv4Text, ipv6Text } from '../network.js';

export interface PairCount {
  /** The destination of what arrives, and the source of what leaves. */
  local: string;
  remote: string;
  received: Count;
  sent: Count;
}

// `struct pair` and `struct exchange` in bpf/pairs.bpf.c. Reading them raw is many times faster than through BTF.
const [REMOTE_AT, VERSION_AT, KEY_SIZE] = [16, 32, 36];
const [SENT_AT, VALUE_SIZE] = [16, 32];

const countAt = (values: Buffer, at: number): Count => ({
  packets: Number(values.readBigUInt64LE(at)),
  bytes: Number(values.readBigUInt64LE(at + 8)),
});

export const pairBytes = ({ received, sent }: PairCount): number => received.bytes + sent.bytes;

export function readPairs(map: BpfMap): PairCount[] {
  const pairs: PairCount[] = [];
  for (const { keys, values, count } of map.rawBatches()) {
    for (let index = 0; index < count; index++) {
      const [key, value] = [index * KEY_SIZE, index * VALUE_SIZE];
      const text = keys.readUInt32LE(key + VERSION_AT) === 4 ? ipv4Text : ipv6Text;
      pairs.push({
        local: text(keys, key),
        remote: text(keys, key + REMOTE_AT),
        received: countAt(values, value),
        sent: countAt(values, value + SENT_AT),
      });
    }
  }
  return pairs.sort((first, second) => pairBytes(second) - pairBytes(first));
}
