// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/* Counts arriving packets and bytes for each IP protocol. */
#include <xdpchain/packet.h>

/* Slots 0 to 255 are protocol numbers. Mirrored by src/traffic/protocols.ts. */
enum { SLOT_NOT_IP = 256, SLOT_MALFORMED, SLOT_COUNT };

struct volume {
	__u64 packets;
	__u64 bytes;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, SLOT_COUNT);
	__type(key, __u32);
	__type(value, struct volume);
} protocols SEC(".maps");

static __always_inline __u32 slot_of(struct xdp_md *ctx)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct link_info link;
	struct ip_info ip;

	if (!parse_ethernet(&cursor, &link))
		return SLOT_MALFORMED;
	if (link.ethertype == ETH_P_IP)
		return parse_ipv4(&cursor, &ip) ? ip.protocol : SLOT_MALFORMED;
	if (link.ethertype == ETH_P_IPV6)
		return parse_ipv6(&cursor, &ip) ? ip.protocol : SLOT_MALFORMED;
	return SLOT_NOT_IP;
}

SEC("xdp.frags")
int count_protocols(struct xdp_md *ctx)
{
	__u32 slot = slot_of(ctx);
	struct volume *volume = bpf_map_lookup_elem(&protocols, &slot);

	if (volume) {
		volume->packets++;
		volume->bytes += bpf_xdp_get_buff_len(ctx);
	}
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
