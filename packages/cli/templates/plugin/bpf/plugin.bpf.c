// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
#include <xdpchain/packet.h>

/* Set from the options before the load, so the verifier sees a constant. */
const volatile __u16 blocked_port = 0;

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} dropped SEC(".maps");

SEC("xdp")
int xdp_my_plugin(struct xdp_md *ctx)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct packet packet;
	__u32 key = 0;

	if (parse_packet(&cursor, &packet) != PARSED_IP || packet.ip.protocol != IPPROTO_UDP ||
	    bpf_ntohs(packet.destination_port) != blocked_port)
		return XDP_PASS;

	__u64 *count = bpf_map_lookup_elem(&dropped, &key);

	if (count)
		*count += 1;
	return XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
