/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef XDPCHAIN_PACKET_H
#define XDPCHAIN_PACKET_H

/*
 * Packet parsing, in two layers.
 *
 * parse_ethernet(), parse_ipv4() and the like each check one header, move the cursor past it and
 * return it. They return NULL for a header that is cut short or invalid. Use them to edit packets.
 *
 * parse_packet() runs them all and copies what most programs want into a struct packet.
 *
 * Fields typed __be16 or __be32 are in network order; all others are in host order.
 */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_VLAN_TAGS 2
#define MAX_IPV6_EXTENSIONS 6

#define VLAN_ID_MASK 0x0fff
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_FRAGMENT_OFFSET 0xfff8

struct cursor {
	void *at;
	void *end;
};

/* For an XDP or a TC context. Make a new one after any helper that resizes the packet. */
#define CURSOR_OF(ctx) ((struct cursor){ (void *)(long)(ctx)->data, (void *)(long)(ctx)->data_end })

struct vlan_tag {
	__be16 control;
	__be16 ethertype;
};

/* The first 8 bytes of every IPv6 extension header; the last two fields are the fragment header's. */
struct ipv6_extension {
	__u8 next;
	__u8 length;
	__be16 fragment_offset;
	__be32 fragment_id;
};

/* ICMP and ICMPv6 alike. <linux/icmp.h> is avoided because it pulls in the C library's headers. */
struct icmp_header {
	__u8 type;
	__u8 code;
	__sum16 checksum;
	union {
		struct {
			__be16 id;
			__be16 sequence;
		} echo;
		__be32 rest;
	};
};

enum fragment {
	FRAGMENT_NONE,
	FRAGMENT_FIRST,
	/* What follows the IP headers is payload: there is no transport header to read. */
	FRAGMENT_LATER,
};

struct link_info {
	/* The type after the tags. It is still a VLAN type if there are more than MAX_VLAN_TAGS. */
	__u16 ethertype;
	__u16 vlan_count;
	/* Outermost first; 0 where there is no tag. */
	__u16 vlan_ids[MAX_VLAN_TAGS];
};

struct ip_info {
	/* The protocol after any extension headers. */
	__u8 protocol;
	__u8 fragment; /* enum fragment */
	/* Options and extension headers included. */
	__u16 header_length;
	/* What the header claims follows it. The frame may hold less, or padding beyond it. */
	__u16 payload_length;
	/* Set for fragments only. */
	__be32 fragment_id;
};

/* The next `size` bytes, or NULL. The cursor stays where it is. */
static __always_inline void *cursor_peek(const struct cursor *cursor, __u32 size)
{
	if (cursor->at + size > cursor->end)
		return NULL;
	/* Lets clang fold the caller's NULL check into the bounds check. */
	__builtin_assume(cursor->at != NULL);
	return cursor->at;
}

/* The next `size` bytes, or NULL. `size` is a constant. */
static __always_inline void *cursor_take(struct cursor *cursor, __u32 size)
{
	void *header = cursor_peek(cursor, size);

	if (header)
		cursor->at = header + size;
	return header;
}

static __always_inline int is_vlan(__u16 ethertype)
{
	return ethertype == ETH_P_8021Q || ethertype == ETH_P_8021AD;
}

static __always_inline int is_ipv6_extension(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_AH || protocol == IPPROTO_DSTOPTS;
}

static __always_inline struct ethhdr *parse_ethernet(struct cursor *cursor, struct link_info *link)
{
	struct ethhdr *ethernet = cursor_take(cursor, sizeof(*ethernet));

	*link = (struct link_info){};
	if (!ethernet)
		return NULL;
	/* struct ethhdr is packed, so clang would read its field a byte at a time. */
	link->ethertype = bpf_ntohs(((__be16 *)ethernet)[ETH_ALEN]);
#pragma unroll
	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		if (!is_vlan(link->ethertype))
			break;
		struct vlan_tag *tag = cursor_take(cursor, sizeof(*tag));

		if (!tag)
			return NULL;
		link->vlan_ids[i] = bpf_ntohs(tag->control) & VLAN_ID_MASK;
		link->vlan_count = i + 1;
		link->ethertype = bpf_ntohs(tag->ethertype);
	}
	return ethernet;
}

/* Segmentation offload writes a length of 0 into TCP packets of more than 64 KiB. */
static __always_inline __u32 claimed_length(__be16 field, __u8 protocol)
{
	return !field && protocol == IPPROTO_TCP ? 0xffff : bpf_ntohs(field);
}

static __always_inline struct iphdr *parse_ipv4(struct cursor *cursor, struct ip_info *info)
{
	struct iphdr *ip = cursor_peek(cursor, sizeof(*ip));

	*info = (struct ip_info){};
	if (!ip || ip->version != 4)
		return NULL;
	__u32 length = ip->ihl * 4;
	__u32 total = claimed_length(ip->tot_len, ip->protocol);

	if (length < sizeof(*ip) || total < length || cursor->at + length > cursor->end)
		return NULL;
	cursor->at += length;
	info->protocol = ip->protocol;
	info->header_length = length;
	info->payload_length = total - length;
	if (ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET)) {
		info->fragment = ip->frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET) ? FRAGMENT_LATER : FRAGMENT_FIRST;
		info->fragment_id = ip->id;
	}
	return ip;
}

/* 1 if the bytes are equal, else 0. The barrier stops clang from turning it back into a branch. */
static __always_inline __u64 bytes_equal(__u8 a, __u8 b)
{
	__u64 difference = a ^ b;

	asm volatile("" : "+r"(difference));
	return (difference - 1) >> 63;
}

/*
 * The length field counts units of 8 bytes, of 4 in AH, and is unused in a fragment header.
 * Without branches the verifier follows one range of offsets instead of 3^6 of them.
 */
static __always_inline __u64 ipv6_extension_length(__u8 protocol, const struct ipv6_extension *extension)
{
	__u64 unit = 8 - 4 * bytes_equal(protocol, IPPROTO_AH) - 8 * bytes_equal(protocol, IPPROTO_FRAGMENT);
	__u64 extra = extension->length * unit;

	/* Linux 6.1 forgets the bounds of a product, so they are stated again. */
	asm volatile("" : "+r"(extra));
	return 8 + (extra & 0x7fc);
}

/* Also returns NULL for more than MAX_IPV6_EXTENSIONS extension headers. */
static __always_inline struct ipv6hdr *parse_ipv6(struct cursor *cursor, struct ip_info *info)
{
	struct ipv6hdr *ip = cursor_peek(cursor, sizeof(*ip));

	*info = (struct ip_info){};
	if (!ip || ip->version != 6)
		return NULL;
	__u64 length = sizeof(*ip);
	__u8 next = ip->nexthdr;

#pragma nounroll
	for (int i = 0; i < MAX_IPV6_EXTENSIONS; i++) {
		if (!is_ipv6_extension(next))
			break;
		struct ipv6_extension *extension = cursor->at + length;

		if ((void *)(extension + 1) > cursor->end)
			return NULL;
		length += ipv6_extension_length(next, extension);
		if (next == IPPROTO_FRAGMENT) {
			info->fragment_id = extension->fragment_id;
			if (extension->fragment_offset & bpf_htons(IPV6_FRAGMENT_OFFSET)) {
				info->fragment = FRAGMENT_LATER;
				next = extension->next;
				break;
			}
			if (extension->fragment_offset & bpf_htons(IPV6_MORE_FRAGMENTS))
				info->fragment = FRAGMENT_FIRST;
		}
		next = extension->next;
	}
	if (is_ipv6_extension(next) && info->fragment != FRAGMENT_LATER)
		return NULL;
	__u32 total = sizeof(*ip) + claimed_length(ip->payload_len, next);

	if (total < length || cursor->at + length > cursor->end)
		return NULL;
	cursor->at += length;
	info->protocol = next;
	info->header_length = length;
	info->payload_length = total - length;
	return ip;
}

/* Leaves the cursor after the options. */
static __always_inline struct tcphdr *parse_tcp(struct cursor *cursor)
{
	struct tcphdr *tcp = cursor_peek(cursor, sizeof(*tcp));

	if (!tcp)
		return NULL;
	__u32 length = tcp->doff * 4;

	if (length < sizeof(*tcp) || cursor->at + length > cursor->end)
		return NULL;
	cursor->at += length;
	return tcp;
}

static __always_inline struct udphdr *parse_udp(struct cursor *cursor)
{
	return cursor_take(cursor, sizeof(struct udphdr));
}

static __always_inline struct icmp_header *parse_icmp(struct cursor *cursor)
{
	return cursor_take(cursor, sizeof(struct icmp_header));
}

/* FIN is bit 0 and CWR is bit 7. */
static __always_inline __u8 tcp_flags(const struct tcphdr *tcp)
{
	return ((const __u8 *)tcp)[13];
}

enum parse_result {
	/* IPv4 or IPv6. Ports, flags and ICMP fields are 0 in later fragments and in other protocols. */
	PARSED_IP,
	/* Only `link` and `network_offset` are set. */
	PARSED_NOT_IP,
	/* The Ethernet, VLAN or IP headers are cut short or invalid. */
	PARSED_BAD_NETWORK,
	/* `link`, `ip` and the addresses are set, but the TCP, UDP or ICMP header is cut short or invalid. */
	PARSED_BAD_TRANSPORT,
};

struct packet {
	/* An IPv4 address is in the first word, and the others are 0. */
	__be32 source[4];
	__be32 destination[4];
	struct link_info link;
	struct ip_info ip;
	/* From the start of the frame. The transport header is `ip.header_length` further on. */
	__u16 network_offset;
	__be16 source_port;
	__be16 destination_port;
	__u8 tcp_flags;
	__u8 icmp_type;
	__u8 icmp_code;
} __attribute__((aligned(8)));

/* The length checks keep Ethernet padding from being read as a header. */
static __always_inline enum parse_result parse_transport(struct cursor *cursor, struct packet *packet, __u8 icmp_protocol)
{
	if (packet->ip.fragment == FRAGMENT_LATER)
		return PARSED_IP;
	if (packet->ip.protocol == IPPROTO_TCP) {
		struct tcphdr *tcp = parse_tcp(cursor);

		if (!tcp || packet->ip.payload_length < sizeof(*tcp))
			return PARSED_BAD_TRANSPORT;
		packet->source_port = tcp->source;
		packet->destination_port = tcp->dest;
		packet->tcp_flags = tcp_flags(tcp);
	} else if (packet->ip.protocol == IPPROTO_UDP) {
		struct udphdr *udp = parse_udp(cursor);

		if (!udp || packet->ip.payload_length < sizeof(*udp))
			return PARSED_BAD_TRANSPORT;
		packet->source_port = udp->source;
		packet->destination_port = udp->dest;
	} else if (packet->ip.protocol == icmp_protocol) {
		struct icmp_header *icmp = parse_icmp(cursor);

		if (!icmp || packet->ip.payload_length < sizeof(*icmp))
			return PARSED_BAD_TRANSPORT;
		packet->icmp_type = icmp->type;
		packet->icmp_code = icmp->code;
	}
	return PARSED_IP;
}

/* Takes a cursor at the start of a frame, and leaves it after the last header that it understood. */
static __always_inline enum parse_result parse_packet(struct cursor *cursor, struct packet *packet)
{
	/* Keeps the struct in memory. Split into registers, its fields are spilled again on every branch. */
	asm volatile("" : : "r"(packet) : "memory");
	__builtin_memset(packet, 0, sizeof(*packet));
	if (!parse_ethernet(cursor, &packet->link))
		return PARSED_BAD_NETWORK;
	packet->network_offset = sizeof(struct ethhdr) + packet->link.vlan_count * sizeof(struct vlan_tag);
	if (packet->link.ethertype == ETH_P_IP) {
		struct iphdr *ip = parse_ipv4(cursor, &packet->ip);

		if (!ip)
			return PARSED_BAD_NETWORK;
		packet->source[0] = ip->saddr;
		packet->destination[0] = ip->daddr;
		return parse_transport(cursor, packet, IPPROTO_ICMP);
	}
	if (packet->link.ethertype == ETH_P_IPV6) {
		struct ipv6hdr *ip = parse_ipv6(cursor, &packet->ip);

		if (!ip)
			return PARSED_BAD_NETWORK;
		__builtin_memcpy(packet->source, &ip->saddr, sizeof(packet->source));
		__builtin_memcpy(packet->destination, &ip->daddr, sizeof(packet->destination));
		return parse_transport(cursor, packet, IPPROTO_ICMPV6);
	}
	return PARSED_NOT_IP;
}

#endif
