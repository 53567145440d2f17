/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BENCH_MODES_H
#define BENCH_MODES_H

/* What the modes share: the receive counters and the MAC address operations. */

#include <xdpchain/packet.h>

/* Smaller values of the EtherType field are 802.3 lengths. */
#define MIN_ETHERTYPE 0x0600

#define COUNTED_CPUS 2048

/* A cache line for each CPU. */
struct receive_counts {
	__u64 packets;
	__u64 drops;
	__u64 errors;
} __attribute__((aligned(64)));

/* All of .bss. Reaching it takes half the instructions of a lookup in a per-CPU map, which shows in programs this small. */
struct receive_counts received[COUNTED_CPUS];

static __always_inline struct receive_counts *count_packet(void)
{
	struct receive_counts *counts = &received[bpf_get_smp_processor_id() % COUNTED_CPUS];

	counts->packets++;
	return counts;
}

/* Unlike struct ethhdr it is not packed, so clang moves more than a byte at a time. */
struct ethernet {
	__u16 destination[3];
	__u16 source[3];
	__be16 ethertype;
};

static __always_inline struct ethernet *ethernet_of(struct xdp_md *ctx)
{
	struct cursor cursor = CURSOR_OF(ctx);

	return cursor_peek(&cursor, sizeof(struct ethernet));
}

static __always_inline int has_ethertype(const struct ethernet *ethernet)
{
	return bpf_ntohs(ethernet->ethertype) >= MIN_ETHERTYPE;
}

#define SWAP(type, a, b)                     \
	do {                                 \
		type first = *(type *)(a);   \
		*(type *)(a) = *(type *)(b); \
		*(type *)(b) = first;        \
	} while (0)

/* These two return 0, or -1 for a frame that is too short. */
static __always_inline int swap_macs_direct(struct xdp_md *ctx)
{
	struct ethernet *ethernet = ethernet_of(ctx);

	if (!ethernet)
		return -1;
	SWAP(__u16, ethernet->destination, ethernet->source);
	SWAP(__u32, ethernet->destination + 1, ethernet->source + 1);
	return 0;
}

static __always_inline int swap_macs_by_helpers(struct xdp_md *ctx)
{
	struct ethernet ethernet;

	if (__builtin_expect(bpf_xdp_load_bytes(ctx, 0, &ethernet, sizeof(ethernet)), 0))
		return -1;
	/* Unlike the packet, the stack allows only aligned access. */
#pragma unroll
	for (int i = 0; i < 3; i++)
		SWAP(__u16, ethernet.destination + i, ethernet.source + i);
	/* It can't fail where the load did not. */
	bpf_xdp_store_bytes(ctx, 0, &ethernet, 2 * ETH_ALEN);
	return 0;
}

static __always_inline int set_source_mac(struct xdp_md *ctx, const volatile __u16 *mac)
{
	struct ethernet *ethernet = ethernet_of(ctx);

	if (!ethernet)
		return XDP_DROP;
#pragma unroll
	for (int i = 0; i < 3; i++)
		ethernet->source[i] = mac[i];
	return XDP_PASS;
}

char _license[] SEC("license") = "Dual MIT/GPL";

#endif
