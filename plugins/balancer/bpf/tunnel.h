/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_TUNNEL_H
#define BALANCER_TUNNEL_H

/* IP in IP: encapsulation, the reply to a packet that is too big for it, and decapsulation. */

#include "flows.h"
#include "next_hop.h"
#include "offload.h"

#define HOP_LIMIT 64
#define ICMP_FRAGMENTATION_NEEDED 4
/* An ICMP error quotes as much as fits in these (RFC 1812, RFC 4443). */
#define LONGEST_ICMP_ERROR 576
#define LONGEST_ICMPV6_ERROR 1280

static __always_inline __u8 traffic_class_of(const __u8 *ip, int ipv6)
{
	return ipv6 ? ip[0] << 4 | ip[1] >> 4 : ip[1];
}

/* Writes the frame's type and IP header. */
static __always_inline void write_ip(void *frame, int ipv6, const struct address *source,
				     const struct address *destination, __u8 protocol, __u8 class, __u16 payload)
{
	__u32 *words = frame + ETH_HLEN;

	*ethertype_of(frame) = bpf_htons(ipv6 ? ETH_P_IPV6 : ETH_P_IP);
	write_address(source_field(words, ipv6), source, ipv6);
	write_address(destination_field(words, ipv6), destination, ipv6);
	if (ipv6) {
		words[0] = bpf_htonl(6 << 28 | class << 20);
		words[1] = bpf_htons(payload) | protocol << 16 | HOP_LIMIT << 24;
		return;
	}
	__u32 first = 0x45 | class << 8 | (__u32)bpf_htons(payload + sizeof(struct iphdr)) << 16;
	__u32 third = HOP_LIMIT | protocol << 8;
	__u64 sum = (__u64)first + third + (__u32)source->half[0] + (__u32)destination->half[0];

	words[0] = first;
	words[1] = 0;
	words[2] = third | (__u32)checksum_of(sum) << 16;
}

/* Reads what it needs from the packet again, which is cheaper than keeping it across the helper's call. */
static __always_inline int encapsulate_in(struct xdp_md *ctx, const struct backend *backend, __u16 slot, enum route route,
					  __u32 source_bits, int inner_ipv6, int ipv6)
{
	int size = ip_header_size(ipv6);

	if (unlikely(bpf_xdp_adjust_head(ctx, -size)))
		return drop(DROP_NO_ROOM);
	struct cursor cursor = CURSOR_OF(ctx);
	void *frame = cursor_peek(&cursor, size + ETH_HLEN + sizeof(struct iphdr));

	if (unlikely(!frame))
		return drop(DROP_MALFORMED);
	void *inner = frame + size + ETH_HLEN;
	int verdict = send_to(backend, slot, route, frame, frame + size);
	struct address source = backend->source;

	source.half[ipv6] |= (__u64)source_bits << (ipv6 ? 32 : 0);
	write_ip(frame, ipv6, &source, &backend->address, inner_ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP,
		 traffic_class_of(inner, inner_ipv6), length_of(inner, inner_ipv6));
	return verdict;
}

/* `hash` is the flow's. A source that varies with it lets the backend's card spread the flows over its queues. */
static __always_inline int encapsulate(struct xdp_md *ctx, const struct backend *backend, __u16 slot, enum route route,
				       __u64 hash, int inner_ipv6)
{
	__u32 source_bits = hash & backend->source_mask;

	return backend->ipv6 ? encapsulate_in(ctx, backend, slot, route, source_bits, inner_ipv6, 1) :
			       encapsulate_in(ctx, backend, slot, route, source_bits, inner_ipv6, 0);
}

static __always_inline int reply_too_big(struct xdp_md *ctx, const struct datagram *datagram, __u16 mtu, int ipv6)
{
	const struct tuple *tuple = &datagram->tuple;
	int added = ip_header_size(ipv6) + sizeof(struct icmp_header);
	__u32 room = (ipv6 ? LONGEST_ICMPV6_ERROR : LONGEST_ICMP_ERROR) - added;
	__u32 quoted = datagram->length < room ? datagram->length : room;
	int sum = balancer_sum(ctx, ETH_HLEN, quoted);

	if (sum < 0 || bpf_xdp_adjust_tail(ctx, ETH_HLEN + quoted - bpf_xdp_get_buff_len(ctx)) ||
	    bpf_xdp_adjust_head(ctx, -added))
		return drop(DROP_TOO_BIG);
	struct cursor cursor = CURSOR_OF(ctx);
	void *frame = cursor_peek(&cursor, added + ETH_HLEN);

	if (!frame)
		return drop(DROP_TOO_BIG);
	struct icmp_header *icmp = frame + ETH_HLEN + ip_header_size(ipv6);
	__u16 length = sizeof(*icmp) + quoted;

	*(struct macs *)frame = turned_round(frame + added);
	write_ip(frame, ipv6, &tuple->destination, &tuple->source, ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP, 0, length);
	*icmp = (struct icmp_header){
		.type = ipv6 ? ICMPV6_TOO_BIG : ICMP_UNREACHABLE,
		.code = ipv6 ? 0 : ICMP_FRAGMENTATION_NEEDED,
		.rest = bpf_htonl(mtu),
	};
	icmp->checksum = checksum_of(sum + checksum_sum(icmp, sizeof(*icmp)) +
				     (ipv6 ? checksum_pseudo_header(addresses_sum(tuple), IPPROTO_ICMPV6, length) : 0));
	count(EVENT_TOO_BIG_REPLY);
	return XDP_TX;
}

__noinline int balancer_too_big(struct xdp_md *ctx, struct datagram *datagram, __u32 mtu)
{
	/* An error is never answered with an error. */
	if (!datagram || datagram->shape == SHAPE_ERROR)
		return drop(DROP_TOO_BIG);
	return datagram->tuple.ipv6 ? reply_too_big(ctx, datagram, mtu, 1) : reply_too_big(ctx, datagram, mtu, 0);
}

/* Unwraps packets for the listed addresses only, so the tunnel leads nowhere else on this host. */
__noinline int balancer_decapsulate(struct xdp_md *ctx, __u32 inner_offset, int ipv6)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct macs *macs = cursor_peek(&cursor, sizeof(*macs));
	struct address destination;
	void *inner;

	if (!macs)
		return XDP_PASS;
	if (ipv6 && (inner = bytes_at(cursor, inner_offset, sizeof(struct ipv6hdr))))
		destination = read_address(destination_field(inner, 1), 1);
	else if (!ipv6 && (inner = bytes_at(cursor, inner_offset, sizeof(struct iphdr))))
		destination = read_address(destination_field(inner, 0), 0);
	else
		return XDP_PASS;
	struct macs arrived = *macs;

	if (!has_role(&destination, selector_of(0, 0, ipv6), ROLE_TUNNEL_VIP) ||
	    bpf_xdp_adjust_head(ctx, inner_offset - ETH_HLEN))
		return XDP_PASS;
	cursor = CURSOR_OF(ctx);
	macs = cursor_peek(&cursor, ETH_HLEN);
	if (!macs)
		return drop(DROP_MALFORMED);
	*macs = arrived;
	*ethertype_of(macs) = bpf_htons(ipv6 ? ETH_P_IPV6 : ETH_P_IP);
	count(EVENT_DECAPSULATED);
	return XDP_PASS;
}

#endif
