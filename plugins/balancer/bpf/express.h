/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_EXPRESS_H
#define BALANCER_EXPRESS_H

/*
 * The express lane, for most packets: TCP or UDP behind a plain IP header, of no service or of an
 * established flow in ipip or l2 mode. It looks only in arrays, and does exactly what the general
 * path would. Whatever else it meets, it leaves to that path untouched.
 *
 * Only four registers survive a lookup, so each step reads the packet again rather than keep its fields.
 */

#include "tunnel.h"

#define NOT_EXPRESS (-1)

static __always_inline struct udphdr *transport_of(void *ip, int ipv6)
{
	return ip + ip_header_size(ipv6);
}

static __always_inline __u8 protocol_of(void *ip, int ipv6)
{
	return ipv6 ? ((struct ipv6hdr *)ip)->nexthdr : ((struct iphdr *)ip)->protocol;
}

static __always_inline int is_plain(void *ip, int ipv6)
{
	if (ipv6)
		return *(__u8 *)ip >> 4 == 6;
	return *(__u8 *)ip == 0x45 &&
	       !(((struct iphdr *)ip)->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET));
}

/* Whole, in one buffer, with a finished checksum, and neither opening nor closing a connection. */
static __always_inline int is_routine(void *ip, struct xdp_md *ctx, int ipv6)
{
	struct tcphdr *tcp = (void *)transport_of(ip, ipv6);
	void *end = (void *)(long)ctx->data_end;
	__u64 length = length_of(ip, ipv6);
	__u64 least = sizeof(struct udphdr);
	__u16 checksum = transport_of(ip, ipv6)->check;

	if (protocol_of(ip, ipv6) == IPPROTO_TCP) {
		if (unlikely((void *)(tcp + 1) > end || tcp_flags(tcp) & (TCP_SYN | TCP_FIN | TCP_RST)))
			return 0;
		least = sizeof(*tcp);
		checksum = tcp->check;
	}
	if (unlikely(length > end - ip || length < ip_header_size(ipv6) + least))
		return 0;
	__u64 addresses = checksum_sum(source_field(ip, ipv6), ipv6 ? 32 : 8);

	return !checksum_looks_offloaded(
		checksum, checksum_pseudo_header(addresses, protocol_of(ip, ipv6), length - ip_header_size(ipv6)));
}

static __always_inline int may_be_reply(void *ip, int ipv6)
{
	struct address source = read_address(source_field(ip, ipv6), ipv6);

	return has_role(&source, selector_of(transport_of(ip, ipv6)->source, protocol_of(ip, ipv6), ipv6), ROLE_BACKEND);
}

static __always_inline int express(struct xdp_md *ctx, struct cursor cursor, int ipv6)
{
	struct macs *macs = cursor_peek(&cursor, ETH_HLEN + ip_header_size(ipv6) + sizeof(struct udphdr));

	if (unlikely(!macs))
		return NOT_EXPRESS;
	void *ip = (void *)macs + ETH_HLEN;

	if (unlikely(!is_plain(ip, ipv6) || !has_ports(protocol_of(ip, ipv6))))
		return NOT_EXPRESS;
	struct address vip = read_address(destination_field(ip, ipv6), ipv6);
	__u32 selector = selector_of(transport_of(ip, ipv6)->dest, protocol_of(ip, ipv6), ipv6);
	struct endpoint *service = find_endpoint(&vip, selector);

	if (!service)
		return has_nat && may_be_reply(ip, ipv6) ? NOT_EXPRESS : XDP_PASS;
	/* The general path moves the clock on. */
	if (unlikely(!service->express || !is_routine(ip, ctx, ipv6) || bpf_jiffies64() != clock.jiffy))
		return NOT_EXPRESS;

	struct tuple tuple = {
		.source_port = transport_of(ip, ipv6)->source,
		.destination_port = transport_of(ip, ipv6)->dest,
		.protocol = protocol_of(ip, ipv6),
	};

	read_addresses(&tuple, ip, ipv6);
	__u64 hash = hash_flow(&tuple), flow;
	struct flow_bucket *bucket = bucket_of(hash);

	if (unlikely(!bucket))
		return NOT_EXPRESS;
	volatile __u64 *way = find_flow(bucket, hash, &flow);

	if (unlikely(!way))
		return NOT_EXPRESS;
	__u64 expiry = (clock.seconds + service->timeout) & EXPIRY_MASK;

	/* One comparison tells that the flow is open, and was renewed within this second. */
	if (unlikely((flow >> EXPIRY_SHIFT & (EXPIRY_MASK | FLOW_CLOSING >> EXPIRY_SHIFT)) != expiry)) {
		if (flow & FLOW_CLOSING || !is_live(flow, clock.seconds))
			return NOT_EXPRESS;
		renew(way, flow, 0, expiry);
	}
	__u16 slot = flow;
	struct backend *backend = element(&backends, slot);

	if (unlikely(!backend || backend->service != service->place || backend->standing == STANDING_DOWN ||
		     clock.seconds >= backend->refresh_at || length_of(ip, ipv6) > backend->longest))
		return NOT_EXPRESS;
	enum route route = backend->route;

	if (unlikely(route > ROUTE_REDIRECT))
		return NOT_EXPRESS;
	if (service->mode == MODE_IPIP) {
		count_packet(slot, length_of(ip, ipv6));
		return encapsulate(ctx, backend, slot, route, hash, ipv6);
	}
	if (unlikely(is_on_its_way(macs, backend)))
		return NOT_EXPRESS;
	count_packet(slot, length_of(ip, ipv6));
	return send_to(backend, slot, route, macs, macs);
}

#endif
