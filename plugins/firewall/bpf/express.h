/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_EXPRESS_H
#define FIREWALL_EXPRESS_H

/*
 * The express lane, for a firewall of lists alone and whole TCP or UDP packets behind a plain IPv4 header. It
 * decides as the general path would, without filling in a struct packet, and leaves all else to that path.
 */

#include "lists.h"

struct plain_frame {
	__u8 macs[2 * ETH_ALEN];
	__be16 ethertype;
	__u8 version_and_length;
	__u8 tos;
	__be16 length;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__be16 checksum;
	/* The addresses, at an offset that a __be32 can't have, then the shortest transport header. */
	__be16 addresses[4];
	__be16 transport[4];
};

static __always_inline int is_plain(const struct plain_frame *frame, void *end)
{
	if (frame->ethertype != bpf_htons(ETH_P_IP) || frame->version_and_length != 0x45 ||
	    frame->fragment & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET))
		return 0;
	__u64 length = bpf_ntohs(frame->length);

	if (length + ETH_HLEN > (__u64)(end - (void *)frame))
		return 0;
	if (frame->protocol == IPPROTO_UDP)
		return length >= sizeof(struct iphdr) + sizeof(struct udphdr);
	return frame->protocol == IPPROTO_TCP && length >= sizeof(struct iphdr) + sizeof(struct tcphdr) &&
	       parse_tcp(&(struct cursor){ (void *)frame->transport, end });
}

/* Returns 0 for a packet that is not for this lane. */
static __always_inline int express(struct xdp_md *ctx, __u32 *decision, __u64 *bytes)
{
	struct cursor cursor = CURSOR_OF(ctx);
	const struct plain_frame *frame = cursor_peek(&cursor, sizeof(*frame));

	if (__builtin_expect(!frame || !is_plain(frame, cursor.end), 0))
		return 0;
	__be32 source = *(const __be32 *)frame->addresses;

	*bytes = cursor.end - cursor.at;
	if (__builtin_expect(may_have_ipv4_entry(source), 0))
		return 0;
	/* UNDECIDED is also the default's pass. */
	*decision = find_in_lists(&source, 0);
	return 1;
}

#endif
