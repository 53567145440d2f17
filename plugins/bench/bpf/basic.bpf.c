/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* drop, pass and tx: one program for each verdict, operation and load mode, so that none pays for choosing. */
#include "modes.h"

/* For the programs that count queues, which are not worth having once for each verdict. */
const volatile __u32 queue_verdict = XDP_DROP;

struct queue_counts {
	__u64 packets;
	__u64 aborted;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct queue_counts);
} queues SEC(".maps");

static __always_inline int conclude(struct xdp_md *ctx, int failed, int verdict, int count_queues)
{
	struct receive_counts *counts = count_packet();

	if (count_queues) {
		__u32 queue = ctx->rx_queue_index;
		struct queue_counts *own = bpf_map_lookup_elem(&queues, &queue);

		if (own) {
			own->packets++;
			if (failed)
				own->aborted++;
		}
	}
	if (!failed)
		return verdict;
	/* The reader works out drop's drops from this, which saves a counter on the fast path. */
	counts->errors++;
	return XDP_ABORTED;
}

static __always_inline int read_data_direct(struct xdp_md *ctx)
{
	struct ethernet *ethernet = ethernet_of(ctx);

	return ethernet && has_ethertype(ethernet) ? 0 : -1;
}

static __always_inline int read_data_by_helpers(struct xdp_md *ctx)
{
	struct ethernet ethernet;

	return !bpf_xdp_load_bytes(ctx, 0, &ethernet, sizeof(ethernet)) && has_ethertype(&ethernet) ? 0 : -1;
}

static __always_inline int parse_ip_direct(struct xdp_md *ctx)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct link_info link;
	struct ip_info ip;

	if (!parse_ethernet(&cursor, &link))
		return -1;
	if (link.ethertype == ETH_P_IP) {
		struct iphdr *ipv4 = cursor_peek(&cursor, sizeof(*ipv4));

		return ipv4 && cursor.at + ipv4->ihl * 4 <= cursor.end ? 0 : -1;
	}
	if (link.ethertype == ETH_P_IPV6) {
		struct ipv6hdr *ipv6 = cursor_peek(&cursor, sizeof(*ipv6));

		if (!ipv6)
			return -1;
		if (ipv6->nexthdr == IPPROTO_UDP || ipv6->nexthdr == IPPROTO_TCP)
			return 0;
		return parse_ipv6(&cursor, &ip) ? 0 : -1;
	}
	return 0;
}

static __always_inline int parse_ip_by_helpers(struct xdp_md *ctx)
{
	struct ethernet ethernet;
	struct ipv6hdr header;

	if (bpf_xdp_load_bytes(ctx, 0, &ethernet, sizeof(ethernet)))
		return -1;
	if (ethernet.ethertype == bpf_htons(ETH_P_IP))
		return bpf_xdp_load_bytes(ctx, sizeof(ethernet), &header, sizeof(struct iphdr));
	if (ethernet.ethertype == bpf_htons(ETH_P_IPV6))
		return bpf_xdp_load_bytes(ctx, sizeof(ethernet), &header, sizeof(header));
	return 0;
}

#define PROGRAM(name, ...)                         \
	SEC("xdp.frags")                           \
	int name(struct xdp_md *ctx)               \
	{                                          \
		return conclude(ctx, __VA_ARGS__); \
	}

#define OPERATION(name, failed)                   \
	PROGRAM(pass_##name, failed, XDP_PASS, 0) \
	PROGRAM(drop_##name, failed, XDP_DROP, 0) \
	PROGRAM(tx_##name, failed, XDP_TX, 0)     \
	PROGRAM(rxq_##name, failed, queue_verdict, 1)

OPERATION(no_touch, 0)
OPERATION(read_data, read_data_direct(ctx))
OPERATION(read_data_load, read_data_by_helpers(ctx))
OPERATION(parse_ip, parse_ip_direct(ctx))
OPERATION(parse_ip_load, parse_ip_by_helpers(ctx))
OPERATION(swap_macs, swap_macs_direct(ctx))
OPERATION(swap_macs_load, swap_macs_by_helpers(ctx))
