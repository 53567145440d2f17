/** The kernel's numbers, from linux/bpf.h. */

export const MapType = {
  hash: 1,
  array: 2,
  prog_array: 3,
  perf_event_array: 4,
  percpu_hash: 5,
  percpu_array: 6,
  stack_trace: 7,
  cgroup_array: 8,
  lru_hash: 9,
  lru_percpu_hash: 10,
  lpm_trie: 11,
  array_of_maps: 12,
  hash_of_maps: 13,
  devmap: 14,
  sockmap: 15,
  cpumap: 16,
  xskmap: 17,
  sockhash: 18,
  queue: 22,
  stack: 23,
  devmap_hash: 25,
  ringbuf: 27,
  bloom_filter: 30,
  user_ringbuf: 31,
  arena: 33,
} as const;

export const MapFlag = { noPrealloc: 1, readOnlyProgram: 0x80, mmapable: 0x400, innerMap: 0x1000 } as const;

export const ProgramType = {
  unspecified: 0,
  socket_filter: 1,
  sched_cls: 3,
  tracepoint: 5,
  xdp: 6,
  raw_tracepoint: 17,
  tracing: 26,
  extension: 28,
} as const;

export const AttachType = { xdpDevmap: 33, xdpCpumap: 35, xdp: 37 } as const;

export const ProgramFlag = { xdpFrags: 0x20, xdpDeviceBound: 0x40 } as const;

/** The name of a number in one of the tables above, or the number itself. */
export function nameOf(table: Record<string, number>, value: number): string {
  return Object.keys(table).find((name) => table[name] === value) ?? String(value);
}
