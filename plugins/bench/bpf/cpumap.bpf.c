/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* redirect-cpu: one program for each way of choosing a CPU, and the programs that run there. */
#include "modes.h"

#define MAX_TARGETS 1024
#define DISCARD_PORT 9

const volatile __u32 target_count = 1;
const volatile __u32 targets[MAX_TARGETS] = {};
const volatile __u16 out_mac[3] = {};

struct {
	__uint(type, BPF_MAP_TYPE_CPUMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bpf_cpumap_val);
} cpus SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} turn SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bpf_devmap_val);
} output SEC(".maps");

/* What a chooser returns instead of an index into `targets`. */
enum { CHOOSE_DROP = -1, CHOOSE_PASS = -2 };

struct flow {
	/* 0 for a frame that is not IP, or is cut short. */
	__u8 is_ip, is_ipv4, protocol;
	__u32 address_sum;
	/* The source and destination ports of TCP or UDP, or NULL. */
	__be16 *ports;
};

/* Reads fixed headers only, as xdp-bench does: IP options and extension headers are not skipped. */
static __always_inline int read_flow(struct xdp_md *ctx, struct flow *flow)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct link_info link;

	*flow = (struct flow){};
	if (!parse_ethernet(&cursor, &link) || link.ethertype < MIN_ETHERTYPE)
		return -1;
	if (link.ethertype == ETH_P_IP) {
		struct iphdr *ip = cursor_take(&cursor, sizeof(*ip));

		if (!ip)
			return 0;
		flow->is_ipv4 = 1;
		flow->protocol = ip->protocol;
		flow->address_sum = ip->saddr + ip->daddr;
	} else if (link.ethertype == ETH_P_IPV6) {
		struct ipv6hdr *ip = cursor_take(&cursor, sizeof(*ip));

		if (!ip)
			return 0;
		flow->protocol = ip->nexthdr;
#pragma unroll
		for (int i = 0; i < 4; i++)
			flow->address_sum += ip->saddr.in6_u.u6_addr32[i] + ip->daddr.in6_u.u6_addr32[i];
	} else {
		return 0;
	}
	flow->is_ip = 1;
	if (flow->protocol == IPPROTO_UDP || flow->protocol == IPPROTO_TCP)
		flow->ports = cursor_peek(&cursor, 2 * sizeof(__be16));
	return 0;
}

static __always_inline long by_first(struct xdp_md *ctx)
{
	return 0;
}

static __always_inline long by_touch(struct xdp_md *ctx)
{
	struct ethernet *ethernet = ethernet_of(ctx);

	return ethernet && has_ethertype(ethernet) ? 0 : CHOOSE_DROP;
}

static __always_inline long by_turn(struct xdp_md *ctx)
{
	__u32 zero = 0;
	__u32 *next = bpf_map_lookup_elem(&turn, &zero);

	if (!next)
		return 0;
	__u32 index = *next;

	*next = index + 1 < target_count ? index + 1 : 0;
	return index;
}

static __always_inline long protocol_index(const struct flow *flow)
{
	if (!flow->is_ip || flow->protocol == IPPROTO_UDP)
		return 1;
	return flow->protocol == IPPROTO_ICMP || flow->protocol == IPPROTO_ICMPV6 ? 2 : 0;
}

static __always_inline long by_protocol(struct xdp_md *ctx)
{
	struct flow flow;

	return read_flow(ctx, &flow) ? CHOOSE_PASS : protocol_index(&flow);
}

static __always_inline long by_filter(struct xdp_md *ctx)
{
	struct flow flow;

	if (read_flow(ctx, &flow))
		return CHOOSE_PASS;
	if (flow.is_ipv4 && flow.protocol == IPPROTO_UDP && flow.ports && flow.ports[1] == bpf_htons(DISCARD_PORT))
		return CHOOSE_DROP;
	return protocol_index(&flow);
}

/* The sum of the addresses sends both directions of a flow to one CPU. Scaling the hash avoids a division. */
static __always_inline long by_hash(struct xdp_md *ctx)
{
	struct flow flow;

	if (read_flow(ctx, &flow))
		return CHOOSE_PASS;
	__u64 hash = ((__u64)bpf_ntohl(flow.address_sum) + flow.protocol) * 0x9e3779b97f4a7c15ull;

	return (hash >> 32) * target_count >> 32;
}

static __always_inline long by_port(struct xdp_md *ctx, int which)
{
	struct flow flow;

	if (read_flow(ctx, &flow))
		return CHOOSE_PASS;
	return flow.ports ? bpf_ntohs(flow.ports[which]) % target_count : 0;
}

static __always_inline int steer(long index)
{
	struct receive_counts *counts = count_packet();

	if (index == CHOOSE_PASS)
		return XDP_PASS;
	if (index == CHOOSE_DROP) {
		counts->drops++;
		return XDP_DROP;
	}
	if ((__u64)index >= target_count) {
		counts->errors++;
		return XDP_ABORTED;
	}
	return bpf_redirect_map(&cpus, targets[index & (MAX_TARGETS - 1)], 0);
}

#define CHOOSER(name, index)         \
	SEC("xdp.frags")             \
	int name(struct xdp_md *ctx) \
	{                            \
		return steer(index); \
	}

CHOOSER(cpu_no_touch, by_first(ctx))
CHOOSER(cpu_touch, by_touch(ctx))
CHOOSER(cpu_round_robin, by_turn(ctx))
CHOOSER(cpu_l4_proto, by_protocol(ctx))
CHOOSER(cpu_l4_filter, by_filter(ctx))
CHOOSER(cpu_l4_hash, by_hash(ctx))
CHOOSER(cpu_l4_sport, by_port(ctx, 0))
CHOOSER(cpu_l4_dport, by_port(ctx, 1))

SEC("xdp.frags/cpumap")
int remote_drop(struct xdp_md *ctx)
{
	return XDP_DROP;
}

SEC("xdp.frags/cpumap")
int remote_pass(struct xdp_md *ctx)
{
	return XDP_PASS;
}

SEC("xdp.frags/cpumap")
int remote_redirect(struct xdp_md *ctx)
{
	return swap_macs_direct(ctx) ? XDP_DROP : bpf_redirect_map(&output, 0, 0);
}

SEC("xdp.frags/devmap")
int remote_egress(struct xdp_md *ctx)
{
	return set_source_mac(ctx, out_mac);
}
