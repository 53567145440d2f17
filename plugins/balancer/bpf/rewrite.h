/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_REWRITE_H
#define BALANCER_REWRITE_H

/* Giving a packet another tuple, in XDP and in TC. */

#include "datagram.h"

/* How the transport checksum must change. A device that finishes it needs only the first part. */
struct rewritten {
	__u64 pseudo_header;
	__u64 segment;
};

/* Returns the change of the addresses' sum. */
static __always_inline __u64 replace_addresses(void *ip, const struct address *source,
					       const struct address *destination, int ipv6)
{
	__u64 before = checksum_sum(source_field(ip, ipv6), ipv6 ? 32 : 8);
	__u64 change = checksum_change(before, address_sum(source) + address_sum(destination));

	write_address(source_field(ip, ipv6), source, ipv6);
	write_address(destination_field(ip, ipv6), destination, ipv6);
	if (!ipv6)
		((struct iphdr *)ip)->check = checksum_update(((struct iphdr *)ip)->check, change);
	return change;
}

static __always_inline __u64 replace_ports(__be16 *ports, __be16 source, __be16 destination)
{
	__u64 change = checksum_change(ports[0] + ports[1], source + destination);

	ports[0] = source;
	ports[1] = destination;
	return change;
}

/* The quoted packet went the other way, so it gets the tuple turned round. */
static __always_inline int rewrite_error(struct cursor frame, void *ip, const struct datagram *datagram,
					 const struct tuple *to, int ipv6)
{
	struct icmp_header *icmp = bytes_at(frame, datagram->transport_offset, sizeof(*icmp) + ip_header_size(ipv6));
	__be16 *ports = bytes_at(frame, datagram->quoted_ports_offset, 4);

	if (!icmp || !ports)
		return -1;
	struct address sender = read_address(source_field(ip, ipv6), ipv6);

	if (!same_address(&datagram->tuple.source, &to->source))
		sender = to->source;
	__u64 addresses = replace_addresses(ip, &sender, &to->destination, ipv6) +
			  replace_addresses(icmp + 1, &to->destination, &to->source, ipv6);

	/* ICMPv4 has no pseudo-header, and the quoted header's own checksum evens out its addresses. */
	icmp->checksum = checksum_update(icmp->checksum, replace_ports(ports, to->destination_port, to->source_port) +
								 (ipv6 ? addresses : 0));
	return 0;
}

static __always_inline int rewrite_family(struct cursor frame, const struct datagram *datagram, const struct tuple *to,
					  struct rewritten *changes, int ipv6)
{
	void *ip = bytes_at(frame, ETH_HLEN, ip_header_size(ipv6));

	if (!ip)
		return -1;
	if (datagram->shape == SHAPE_ERROR)
		return rewrite_error(frame, ip, datagram, to, ipv6);
	__be16 *ports = bytes_at(frame, datagram->transport_offset, 4);

	if (!ports)
		return -1;
	changes->pseudo_header = replace_addresses(ip, &to->source, &to->destination, ipv6);
	changes->segment = replace_ports(ports, to->source_port, to->destination_port);
	return 0;
}

/* Leaves the TCP or UDP checksum to the caller. An ICMP error is complete. */
static __always_inline int rewrite_headers(struct cursor frame, const struct datagram *datagram, const struct tuple *to,
					   struct rewritten *changes)
{
	*changes = (struct rewritten){};
	return datagram->tuple.ipv6 ? rewrite_family(frame, datagram, to, changes, 1) :
				      rewrite_family(frame, datagram, to, changes, 0);
}

__noinline int balancer_rewrite(struct xdp_md *ctx, struct datagram *datagram, struct tuple *to)
{
	struct rewritten changes;

	if (!datagram || !to || rewrite_headers(CURSOR_OF(ctx), datagram, to, &changes))
		return -1;
	if (datagram->shape == SHAPE_ERROR)
		return 0;
	__u16 *field = bytes_at(CURSOR_OF(ctx), checksum_offset(datagram), sizeof(*field));

	if (!field)
		return -1;
	if (datagram->offloaded)
		*field = checksum_fold(*field + changes.pseudo_header);
	else if (datagram->tuple.protocol == IPPROTO_UDP)
		*field = checksum_update_udp(*field, changes.pseudo_header + changes.segment);
	else
		*field = checksum_update(*field, changes.pseudo_header + changes.segment);
	return 0;
}

#endif
