import type { BpfMap } from '@xdpchain/core/bpf';

export interface CpuEntry {
  key: Buffer;
  cpu: number;
  /** The value's 64-bit counters, in order. */
  values: number[];
}

/** Each CPU's part of each entry of a map of counters, unless it is all zero. */
export function* activeEntries(map: BpfMap, partSize = map.info.valueSize): Generator<CpuEntry> {
  const { keySize } = map.info;
  const cpus = map.rawValueSize / partSize;
  const idle = Buffer.alloc(partSize);
  for (const { keys, values, count } of map.rawBatches()) {
    for (let part = 0; part < count * cpus; part++) {
      const start = part * partSize;
      if (idle.compare(values, start, start + partSize) === 0) continue;
      const entry = Math.floor(part / cpus);
      yield {
        key: keys.subarray(entry * keySize, (entry + 1) * keySize),
        cpu: part % cpus,
        values: Array.from({ length: partSize / 8 }, (_, index) => Number(values.readBigUInt64LE(start + index * 8))),
      };
    }
  }
}
