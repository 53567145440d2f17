/** XDP objects for tests and benchmarks of the chain itself. */
import { compileBpf } from '@xdpchain/testing';
import { PORTS } from './configured.js';

export const DEBIAN_OBJECTS = `/usr/lib/${process.arch === 'x64' ? 'x86_64' : 'aarch64'}-linux-gnu/bpf`;

/** Compiles C after the usual headers, with a licence. */
export function compile(source, options) {
  const prelude = '#include <linux/bpf.h>\n#include <bpf/bpf_helpers.h>\n#include <xdpchain/run_config.h>\n';
  return compileBpf(`${prelude}${source}\nchar LICENSE[] SEC("license") = "Dual MIT/GPL";\n`, options);
}

/** A program that gives every packet one verdict. */
export const constant = (verdict, name = verdict.toLowerCase(), section = 'xdp') =>
  compile(`SEC("${section}") int ${name}(struct xdp_md *ctx) { return ${verdict}; }`);

/** See fixtures/marker.bpf.c. */
export function marker({ style = 'PLAIN', name = 'marker', section = 'xdp', stack = 504 } = {}) {
  const defines = { STYLE: style, NAME: name, SECTION: `"${section}"`, STACK_BYTES: stack };
  return compileBpf(new URL('../fixtures/marker.bpf.c', import.meta.url), { defines });
}

export function markerFrame(choice = 0) {
  const frame = Buffer.alloc(100);
  frame.writeUInt16BE(0x88b5, 12);
  frame[14] = choice;
  return frame;
}

/** The marks of the members that a frame went through. */
export const trailOf = (frame) => [...frame.subarray(16, 16 + frame[15])];

/** Drops IPv4 UDP to one port, and counts those packets in a map. `value` is the C type of the count. */
export const portFilter = ({ name = 'port_filter', value = '__u64', section = 'xdp', extra = '' } = {}) =>
  compile(`
    const volatile __u16 port = ${PORTS.blocked};
    struct { __uint(type, BPF_MAP_TYPE_ARRAY); __uint(max_entries, 1); __type(key, __u32); __type(value, ${value}); } drops SEC(".maps");
    ${extra}
    SEC("${section}") int ${name}(struct xdp_md *ctx) {
      __u8 *data = (void *)(long)ctx->data;
      __u32 key = 0;
      if (data + 42 > (__u8 *)(long)ctx->data_end || data[12] != 8 || data[13] || data[23] != 17) return XDP_PASS;
      if ((data[36] << 8 | data[37]) != port) return XDP_PASS;
      ${value} *count = bpf_map_lookup_elem(&drops, &key);
      if (count) __sync_fetch_and_add(count, 1);
      return XDP_DROP;
    }`);

/** Drops everything, from the far end of a tail call. */
export const tailCallDropper = (section = 'xdp') =>
  compile(`
    struct jumps { __uint(type, BPF_MAP_TYPE_PROG_ARRAY); __uint(max_entries, 1); __uint(key_size, 4);
                   __array(values, int(struct xdp_md *)); };
    extern struct jumps jumps;
    SEC("${section}") int jumper(struct xdp_md *ctx) { bpf_tail_call(ctx, &jumps, 0); return XDP_PASS; }
    SEC("${section}") int dropper(struct xdp_md *ctx) { return XDP_DROP; }
    struct jumps jumps SEC(".maps") = { .values = { &dropper } };`);
