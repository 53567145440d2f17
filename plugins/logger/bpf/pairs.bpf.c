// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/* Counts traffic for each pair of addresses: what arrives in XDP, and what leaves in TC. */
#include <linux/pkt_cls.h>
#include <xdpchain/packet.h>

/* Ethernet, two tags and an IPv6 header. */
#define HEADERS_SIZE 62

/* Mirrored by src/traffic/pairs.ts. An IPv4 address is in the first word. */
struct pair {
	__be32 local[4];
	__be32 remote[4];
	__u32 ip_version;
};

struct flow {
	__u64 packets;
	__u64 bytes;
};

struct exchange {
	struct flow received;
	struct flow sent;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 65536);
	__type(key, struct pair);
	__type(value, struct exchange);
} pairs SEC(".maps");

/* Returns the IP version, or 0. Only the addresses matter, so what follows them may be cut short. */
static __always_inline __u32 read_addresses(struct cursor cursor, __be32 *source, __be32 *destination)
{
	struct link_info link;

	if (!parse_ethernet(&cursor, &link))
		return 0;
	if (link.ethertype == ETH_P_IP) {
		struct iphdr *ip = cursor_peek(&cursor, sizeof(*ip));

		if (!ip)
			return 0;
		*source = ip->saddr;
		*destination = ip->daddr;
		return 4;
	}
	if (link.ethertype == ETH_P_IPV6) {
		struct ipv6hdr *ip = cursor_peek(&cursor, sizeof(*ip));

		if (!ip)
			return 0;
		__builtin_memcpy(source, &ip->saddr, sizeof(ip->saddr));
		__builtin_memcpy(destination, &ip->daddr, sizeof(ip->daddr));
		return 6;
	}
	return 0;
}

static __always_inline struct exchange *exchange_of(const struct pair *pair)
{
	if (!pair->ip_version)
		return NULL;
	struct exchange *exchange = bpf_map_lookup_elem(&pairs, pair);

	if (exchange)
		return exchange;
	struct exchange empty = {};

	bpf_map_update_elem(&pairs, pair, &empty, BPF_NOEXIST);
	return bpf_map_lookup_elem(&pairs, pair);
}

static __always_inline void add(struct flow *flow, __u64 packets, __u64 bytes)
{
	__sync_fetch_and_add(&flow->packets, packets);
	__sync_fetch_and_add(&flow->bytes, bytes);
}

SEC("xdp.frags")
int count_received(struct xdp_md *ctx)
{
	struct pair pair = {};

	pair.ip_version = read_addresses(CURSOR_OF(ctx), pair.remote, pair.local);
	struct exchange *exchange = exchange_of(&pair);

	if (exchange)
		add(&exchange->received, 1, bpf_xdp_get_buff_len(ctx));
	return XDP_PASS;
}

/* TC_ACT_UNSPEC leaves the decision to the filters after this one. */
SEC("tc")
int count_sent(struct __sk_buff *skb)
{
	struct pair pair = {};
	struct cursor linear = CURSOR_OF(skb);

	/* A packet socket can send a frame whose headers are not in the linear part. */
	if (!cursor_peek(&linear, HEADERS_SIZE))
		bpf_skb_pull_data(skb, skb->len < HEADERS_SIZE ? skb->len : HEADERS_SIZE);
	pair.ip_version = read_addresses(CURSOR_OF(skb), pair.local, pair.remote);
	struct exchange *exchange = exchange_of(&pair);

	if (exchange)
		add(&exchange->sent, skb->gso_segs ?: 1, skb->len);
	return TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
