/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_DATAGRAM_H
#define BALANCER_DATAGRAM_H

/* What the balancer needs to know of a packet, and how it finds out. */

#include <xdpchain/checksum.h>

#include "maps.h"

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04

#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMPV6_UNREACHABLE 1
#define ICMPV6_TOO_BIG 2
#define ICMPV6_PARAMETER_PROBLEM 4

/* Above any offset that headers can reach; the verifier wants a bound. */
#define OFFSET_MASK 0x7fff

enum shape {
	SHAPE_WHOLE,
	SHAPE_FIRST_FRAGMENT,
	SHAPE_LATER_FRAGMENT,
	/* The ports are there, but not the rest of the transport header. */
	SHAPE_CUT_SHORT,
	/* An ICMP error. The tuple is the quoted one turned round, like that of the flow's other packets. */
	SHAPE_ERROR,
	SHAPE_TUNNELLED,
	SHAPE_OTHER,
};

struct datagram {
	struct tuple tuple;
	/* From the IP header on. */
	__u32 length;
	__u16 transport_offset;
	__u16 quoted_ports_offset;
	__u16 checksum;
	__u8 tcp_flags;
	__u8 shape;
	/* The checksum field holds the pseudo-header's sum, and the kernel will finish it. */
	__u8 offloaded;
};

static __always_inline void *bytes_at(struct cursor frame, __u64 offset, __u32 size)
{
	/* Without the barrier clang drops a mask that it can prove idle and the verifier can't. */
	asm volatile("" : "+r"(offset));
	frame.at += offset & OFFSET_MASK;
	return cursor_peek(&frame, size);
}

static __always_inline __be16 *ethertype_of(void *frame)
{
	return frame + sizeof(struct macs);
}

static __always_inline struct address read_address(const void *at, int ipv6)
{
	return ipv6 ? *(const struct address *)at : (struct address){ { *(const __u32 *)at, 0 } };
}

static __always_inline void write_address(void *at, const struct address *address, int ipv6)
{
	if (ipv6)
		*(struct address *)at = *address;
	else
		*(__u32 *)at = address->half[0];
}

static __always_inline int same_address(const struct address *a, const struct address *b)
{
	return !((a->half[0] ^ b->half[0]) | (a->half[1] ^ b->half[1]));
}

static __always_inline __u64 address_sum(const struct address *address)
{
	return (__u64)(__u32)address->half[0] + (address->half[0] >> 32) + (__u32)address->half[1] +
	       (address->half[1] >> 32);
}

static __always_inline __u64 addresses_sum(const struct tuple *tuple)
{
	return address_sum(&tuple->source) + address_sum(&tuple->destination);
}

static __always_inline __u32 ip_header_size(int ipv6)
{
	return ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

static __always_inline __u32 length_of(const void *ip, int ipv6)
{
	return ipv6 ? sizeof(struct ipv6hdr) + bpf_ntohs(((struct ipv6hdr *)ip)->payload_len) :
		      bpf_ntohs(((struct iphdr *)ip)->tot_len);
}

static __always_inline void *source_field(void *ip, int ipv6)
{
	return ipv6 ? (void *)&((struct ipv6hdr *)ip)->saddr : &((struct iphdr *)ip)->saddr;
}

static __always_inline void *destination_field(void *ip, int ipv6)
{
	return source_field(ip, ipv6) + (ipv6 ? sizeof(struct in6_addr) : sizeof(__be32));
}

static __always_inline __u32 checksum_offset(const struct datagram *datagram)
{
	return datagram->transport_offset + (datagram->tuple.protocol == IPPROTO_TCP ?
						     __builtin_offsetof(struct tcphdr, check) :
						     __builtin_offsetof(struct udphdr, check));
}

static __always_inline __u32 transport_length(const struct datagram *datagram)
{
	return datagram->length + ETH_HLEN - datagram->transport_offset;
}

static __always_inline int has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

static __always_inline void read_addresses(struct tuple *tuple, void *ip, int ipv6)
{
	tuple->ipv6 = ipv6;
	tuple->source = read_address(source_field(ip, ipv6), ipv6);
	tuple->destination = read_address(destination_field(ip, ipv6), ipv6);
}

/* False unless a whole TCP or UDP header is at the cursor and within the packet's length. */
static __always_inline int read_transport(struct datagram *datagram, const struct cursor *cursor)
{
	struct udphdr *udp = cursor_peek(cursor, sizeof(*udp));

	if (!udp)
		return 0;
	datagram->tuple.source_port = udp->source;
	datagram->tuple.destination_port = udp->dest;
	if (datagram->tuple.protocol == IPPROTO_UDP) {
		datagram->checksum = udp->check;
		return datagram->length >= datagram->transport_offset - ETH_HLEN + sizeof(*udp);
	}
	struct tcphdr *tcp = cursor_peek(cursor, sizeof(*tcp));

	if (datagram->tuple.protocol != IPPROTO_TCP || !tcp)
		return 0;
	datagram->checksum = tcp->check;
	datagram->tcp_flags = tcp_flags(tcp);
	return datagram->length >= datagram->transport_offset - ETH_HLEN + sizeof(*tcp);
}

static __always_inline void *parse_ip(struct cursor *cursor, struct ip_info *info, int ipv6)
{
	return ipv6 ? (void *)parse_ipv6(cursor, info) : parse_ipv4(cursor, info);
}

static __always_inline int is_icmp_error(__u8 type, int ipv6)
{
	if (ipv6)
		return type >= ICMPV6_UNREACHABLE && type <= ICMPV6_PARAMETER_PROBLEM;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM;
}

static __always_inline enum shape read_error(struct datagram *datagram, struct cursor *cursor, int ipv6)
{
	struct icmp_header *icmp = parse_icmp(cursor);
	struct ip_info info;
	struct tuple quoted;

	if (!icmp || !is_icmp_error(icmp->type, ipv6))
		return SHAPE_OTHER;
	void *ip = parse_ip(cursor, &info, ipv6);

	if (!ip || !has_ports(info.protocol) || info.fragment == FRAGMENT_LATER)
		return SHAPE_OTHER;
	read_addresses(&quoted, ip, ipv6);
	datagram->quoted_ports_offset = datagram->transport_offset + sizeof(*icmp) + info.header_length;
	__be16 *ports = cursor_peek(cursor, 4);

	if (!ports || datagram->quoted_ports_offset + 4 > ETH_HLEN + datagram->length ||
	    !same_address(&quoted.source, &datagram->tuple.destination))
		return SHAPE_OTHER;
	datagram->tuple.source = quoted.destination;
	datagram->tuple.source_port = ports[1];
	datagram->tuple.destination_port = ports[0];
	datagram->tuple.protocol = info.protocol;
	return SHAPE_ERROR;
}

static __always_inline enum shape read_ip(struct datagram *datagram, struct cursor frame, int ipv6)
{
	struct cursor cursor = { frame.at + ETH_HLEN, frame.end };
	struct ip_info info;
	void *ip = parse_ip(&cursor, &info, ipv6);

	if (!ip)
		return SHAPE_OTHER;
	read_addresses(&datagram->tuple, ip, ipv6);
	datagram->tuple.protocol = info.protocol;
	datagram->length = info.header_length + info.payload_length;
	datagram->transport_offset = ETH_HLEN + info.header_length;
	if (has_ports(info.protocol)) {
		if (info.fragment == FRAGMENT_LATER)
			return SHAPE_LATER_FRAGMENT;
		if (!read_transport(datagram, &cursor))
			return SHAPE_CUT_SHORT;
		return info.fragment == FRAGMENT_FIRST ? SHAPE_FIRST_FRAGMENT : SHAPE_WHOLE;
	}
	if (info.fragment != FRAGMENT_NONE)
		return SHAPE_OTHER;
	if (info.protocol == IPPROTO_IPIP || info.protocol == IPPROTO_IPV6)
		return SHAPE_TUNNELLED;
	if (info.protocol != (ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
		return SHAPE_OTHER;
	/* A bound that is the same on every path lets the verifier check the quoted header once. */
	cursor.at = bytes_at(frame, *(volatile __u16 *)&datagram->transport_offset, 1);
	return cursor.at ? read_error(datagram, &cursor, ipv6) : SHAPE_OTHER;
}

/* Any packet. A tagged frame belongs to a VLAN's own interface, and is SHAPE_OTHER. */
static __always_inline enum shape read_datagram(struct datagram *datagram, struct cursor frame)
{
	__builtin_memset(datagram, 0, sizeof(*datagram));
	if (!cursor_peek(&frame, ETH_HLEN))
		return SHAPE_OTHER;
	if (*ethertype_of(frame.at) == bpf_htons(ETH_P_IP))
		return datagram->shape = read_ip(datagram, frame, 0);
	if (*ethertype_of(frame.at) == bpf_htons(ETH_P_IPV6))
		return datagram->shape = read_ip(datagram, frame, 1);
	return SHAPE_OTHER;
}

#endif
