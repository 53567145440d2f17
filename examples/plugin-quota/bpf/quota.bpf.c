// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
#include <linux/pkt_cls.h>
#include <xdpchain/observer.h>
#include <xdpchain/packet.h>

const volatile __u64 quota_bytes = 0;

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1); /* Set from the options. */
	__type(key, __be32);
	__type(value, __u64);
} usage SEC(".maps");

/* The address of each peer, at the moment it runs over. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} overruns SEC(".maps");

static __always_inline struct iphdr *find_ipv4(struct cursor cursor)
{
	struct link_info link;
	struct ip_info info;

	if (!parse_ethernet(&cursor, &link) || link.ethertype != ETH_P_IP)
		return NULL;
	return parse_ipv4(&cursor, &info);
}

static __always_inline void charge(__be32 peer, __u64 bytes)
{
	__u64 zero = 0;

	bpf_map_update_elem(&usage, &peer, &zero, BPF_NOEXIST);
	__u64 *used = bpf_map_lookup_elem(&usage, &peer);

	if (!used)
		return;
	if (*used < quota_bytes && *used + bytes >= quota_bytes)
		bpf_ringbuf_output(&overruns, &peer, sizeof(peer), 0);
	__sync_fetch_and_add(used, bytes);
}

SEC("xdp")
int enforce(struct xdp_md *ctx)
{
	struct iphdr *ip = find_ipv4(CURSOR_OF(ctx));

	if (!ip)
		return XDP_PASS;
	__be32 peer = ip->saddr;
	__u64 *used = bpf_map_lookup_elem(&usage, &peer);

	return used && *used >= quota_bytes ? XDP_DROP : XDP_PASS;
}

/* An observer, so that a packet which any member drops is free. */
SEC("xdp")
int charge_received(struct xdp_md *ctx)
{
	struct iphdr *ip = find_ipv4(CURSOR_OF(ctx));

	if (ip && xdpchain_outcome.verdict == XDP_PASS)
		charge(ip->saddr, bpf_ntohs(ip->tot_len));
	return XDP_PASS;
}

/* A companion, since XDP doesn't see what the host sends. */
SEC("tc")
int charge_sent(struct __sk_buff *skb)
{
	struct iphdr *ip = find_ipv4(CURSOR_OF(skb));

	if (ip)
		charge(ip->daddr, bpf_ntohs(ip->tot_len));
	return TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
