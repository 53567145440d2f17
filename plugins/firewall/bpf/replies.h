/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_REPLIES_H
#define FIREWALL_REPLIES_H

/*
 * Recognises replies. A TC companion notes the flows that leave, which covers pings, unconnected UDP
 * sockets and forwarded traffic. The host's sockets vouch for the rest, so its connections can't be
 * evicted, and those that are older than the firewall go on.
 */

#include "kinds.h"

#define SECOND 1000000000ull
#define DATAGRAM_FLOW_LIFETIME (120 * SECOND)
/* Longer than the two hours after which TCP sends a keep-alive. */
#define TCP_FLOW_LIFETIME (3 * 3600 * SECOND)
#define TCP_SYN 0x02
#define TCP_ACK 0x10

/* As the packets that leave have it. The id of a ping is its local port. */
struct flow {
	__be32 local[4];
	__be32 remote[4];
	__be16 local_port;
	__be16 remote_port;
	__u8 protocol;
	__u8 is_ipv6;
	__u16 unused;
};

/* The value is the time at which the flow ends. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct flow);
	__type(value, __u64);
} flows SEC(".maps");

static __always_inline int is_icmp_error(__u32 kind)
{
	return kind == KIND_ICMP + ICMP_UNREACHABLE || kind == KIND_ICMP + ICMP_TIME_EXCEEDED ||
	       kind == KIND_ICMP + ICMP_PARAMETER_PROBLEM || (kind > KIND_ICMPV6 && kind <= KIND_ICMPV6 + ICMPV6_LAST_ERROR);
}

/*
 * Reads the flow of a packet that the host sent, from its IP header on. It needs only 8 bytes of the
 * transport header, since an ICMP error may quote no more. Leaves the cursor at that header.
 */
static __always_inline int read_outgoing_flow(struct cursor *cursor, int is_ipv6, struct flow *flow)
{
	struct ip_info info;

	if (is_ipv6) {
		struct ipv6hdr *ip = parse_ipv6(cursor, &info);

		if (!ip)
			return 0;
		__builtin_memcpy(flow->local, &ip->saddr, sizeof(flow->local));
		__builtin_memcpy(flow->remote, &ip->daddr, sizeof(flow->remote));
	} else {
		struct iphdr *ip = parse_ipv4(cursor, &info);

		if (!ip)
			return 0;
		flow->local[0] = ip->saddr;
		flow->remote[0] = ip->daddr;
	}
	flow->is_ipv6 = is_ipv6;
	flow->protocol = info.protocol;

	const struct udphdr *ports = cursor_peek(cursor, sizeof(*ports));
	const struct icmp_header *icmp = (const void *)ports;

	if (!ports || info.fragment == FRAGMENT_LATER)
		return 0;
	if (info.protocol == IPPROTO_TCP || info.protocol == IPPROTO_UDP) {
		flow->local_port = ports->source;
		flow->remote_port = ports->dest;
	} else if (info.protocol == (is_ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP)) {
		flow->local_port = icmp->echo.id;
		return icmp->type == (is_ipv6 ? ICMPV6_ECHO_REQUEST : ICMP_ECHO_REQUEST);
	}
	return 1;
}

/* Returns the packet's protocol, or 0. */
static __always_inline __u8 note_flow(struct cursor *cursor, int is_ipv6)
{
	struct flow flow = {};
	__u64 lifetime = DATAGRAM_FLOW_LIFETIME;

	if (!read_outgoing_flow(cursor, is_ipv6, &flow))
		return 0;
	if (flow.protocol == IPPROTO_TCP) {
		const struct tcphdr *tcp = cursor_peek(cursor, sizeof(*tcp));

		/* A reset that answers a stranger must not open a way in. */
		if (!tcp || (tcp_flags(tcp) & (TCP_SYN | TCP_ACK)) != TCP_SYN)
			return 0;
		lifetime = TCP_FLOW_LIFETIME;
	}
	__u64 end = bpf_ktime_get_coarse_ns() + lifetime;
	__u64 *known = bpf_map_lookup_elem(&flows, &flow);

	if (!known)
		bpf_map_update_elem(&flows, &flow, &end, BPF_ANY);
	else if (*known != end)
		*known = end;
	return flow.protocol;
}

/* A function of its own, so that the verifier doesn't try it after each kind of outer header. */
__noinline int note_inner_flow(struct __sk_buff *skb, __u32 offset, int is_ipv6)
{
	struct cursor cursor = CURSOR_OF(skb);

	cursor.at += offset & 0x3fff;
	return note_flow(&cursor, !!is_ipv6);
}

static __always_inline void note_outgoing(struct __sk_buff *skb)
{
	struct cursor cursor = CURSOR_OF(skb);
	struct link_info link;

	if (!parse_ethernet(&cursor, &link) || (link.ethertype != ETH_P_IP && link.ethertype != ETH_P_IPV6))
		return;
	__u8 protocol = note_flow(&cursor, link.ethertype == ETH_P_IPV6);

	/* What is sent through a tunnel may be answered outside it, as a balancer's health probes are. */
	if (protocol == IPPROTO_IPIP || protocol == IPPROTO_IPV6)
		note_inner_flow(skb, cursor.at - CURSOR_OF(skb).at, protocol == IPPROTO_IPV6);
}

/* A listener, or a UDP socket that is only bound, would vouch for anyone. Releases the socket. */
static __always_inline int is_connected(struct bpf_sock *socket, const int protocol)
{
	if (!socket)
		return 0;
	__u32 state = socket->state;

	/* The two lookups return different types, which the verifier won't let share the load above. */
	asm volatile("" : "+r"(state) : "i"(protocol));
	bpf_sk_release(socket);
	return state != BPF_TCP_LISTEN && state != BPF_TCP_CLOSE;
}

static __always_inline int has_connection(struct xdp_md *ctx, const struct flow *flow)
{
	struct bpf_sock_tuple tuple = {};
	__u32 size = sizeof(tuple.ipv4);

	if (flow->is_ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, flow->remote, sizeof(flow->remote));
		__builtin_memcpy(tuple.ipv6.daddr, flow->local, sizeof(flow->local));
		tuple.ipv6.sport = flow->remote_port;
		tuple.ipv6.dport = flow->local_port;
		size = sizeof(tuple.ipv6);
	} else {
		tuple.ipv4.saddr = flow->remote[0];
		tuple.ipv4.daddr = flow->local[0];
		tuple.ipv4.sport = flow->remote_port;
		tuple.ipv4.dport = flow->local_port;
	}
	/* Unlike bpf_sk_lookup_tcp(), this finds sockets in TIME_WAIT too. */
	if (flow->protocol == IPPROTO_TCP)
		return is_connected(bpf_skc_lookup_tcp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0), IPPROTO_TCP);
	return is_connected(bpf_sk_lookup_udp(ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0), IPPROTO_UDP);
}

__noinline int is_open_flow(struct xdp_md *ctx, const struct flow *wanted)
{
	if (!wanted)
		return 0;
	struct flow flow = *wanted;
	__u64 *end = bpf_map_lookup_elem(&flows, &flow);
	__u64 now = bpf_ktime_get_coarse_ns();

	if (end && now < *end) {
		if (flow.protocol == IPPROTO_TCP && *end != now + TCP_FLOW_LIFETIME)
			*end = now + TCP_FLOW_LIFETIME;
		return 1;
	}
	return (flow.protocol == IPPROTO_TCP || flow.protocol == IPPROTO_UDP) && has_connection(ctx, &flow);
}

__noinline int is_reply(struct xdp_md *ctx, const struct packet *packet)
{
	if (!packet || packet->ip.fragment == FRAGMENT_LATER)
		return 0;
	struct flow flow = {};
	struct cursor cursor = CURSOR_OF(ctx);
	__u32 kind = kind_of(packet);
	__u64 transport = packet->network_offset + packet->ip.header_length;
	int is_ipv6 = packet->link.ethertype == ETH_P_IPV6;

	/* The mask changes no real offset; it gives the verifier a bound. */
	cursor.at += transport & 0x3fff;
	if (is_icmp_error(kind))
		return parse_icmp(&cursor) && read_outgoing_flow(&cursor, is_ipv6, &flow) && is_open_flow(ctx, &flow);

	if (kind == KIND_ICMP + ICMP_ECHO_REPLY || kind == KIND_ICMPV6 + ICMPV6_ECHO_REPLY) {
		const struct icmp_header *icmp = parse_icmp(&cursor);

		if (!icmp)
			return 0;
		flow.local_port = icmp->echo.id;
	} else if (kind >= KIND_ICMP) {
		return 0;
	} else if ((packet->tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN) {
		/* It asks for a new connection, even if an old one had the same ports. */
		return 0;
	} else {
		flow.local_port = packet->destination_port;
		flow.remote_port = packet->source_port;
	}
	__builtin_memcpy(flow.local, packet->destination, sizeof(flow.local));
	__builtin_memcpy(flow.remote, packet->source, sizeof(flow.remote));
	flow.protocol = packet->ip.protocol;
	flow.is_ipv6 = is_ipv6;
	return is_open_flow(ctx, &flow);
}

#endif
