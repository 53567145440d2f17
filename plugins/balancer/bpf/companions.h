/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_COMPANIONS_H
#define BALANCER_COMPANIONS_H

/* The TC programs: what XDP can't do for itself. */

#include <linux/pkt_cls.h>

#include "translate.h"

/* Covers the headers of an ICMPv6 error and of the packet that it quotes. */
#define PULLED_BYTES 192

__noinline int balancer_read_skb(struct __sk_buff *skb, struct datagram *datagram)
{
	return datagram ? read_datagram(datagram, CURSOR_OF(skb)) : SHAPE_OTHER;
}

/* Translates replies that leave through the stack: from this host's servers, or routed from another interface. */
SEC("tc")
int balancer_reply(struct __sk_buff *skb)
{
	struct datagram datagram = {};
	struct rewritten changes;
	__u32 wanted = skb->len < PULLED_BYTES ? skb->len : PULLED_BYTES;

	if (!translates)
		return TC_ACT_UNSPEC;
	/* Headers may lie beyond the linear part. Pulling copies, so it is done only where they might. */
	if (balancer_read_skb(skb, &datagram) >= SHAPE_CUT_SHORT) {
		if (!bytes_at(CURSOR_OF(skb), wanted, 0))
			bpf_skb_pull_data(skb, wanted);
		if (balancer_read_skb(skb, &datagram) >= SHAPE_TUNNELLED)
			return TC_ACT_UNSPEC;
	}
	struct translation *reply = find_reply(&datagram);

	if (!reply)
		return TC_ACT_UNSPEC;
	if (strands_fragments(&datagram, reply)) {
		count(DROP_FRAGMENT);
		return TC_ACT_SHOT;
	}
	if (rewrite_headers(CURSOR_OF(skb), &datagram, &reply->to, &changes))
		return TC_ACT_UNSPEC;
	if (datagram.shape != SHAPE_ERROR) {
		/* The helper knows whether the checksum is offloaded. */
		__u64 flags = datagram.tuple.protocol == IPPROTO_UDP ? BPF_F_MARK_MANGLED_0 : 0;
		__u32 offset = checksum_offset(&datagram);

		bpf_l4_csum_replace(skb, offset, 0, checksum_fold(changes.pseudo_header), flags | BPF_F_PSEUDO_HDR);
		bpf_l4_csum_replace(skb, offset, 0, checksum_fold(changes.segment), flags);
	}
	count(EVENT_REPLY);
	return TC_ACT_UNSPEC;
}

/* Sends a packet that XDP has finished. The kernel holds it until the neighbour is resolved. */
SEC("tc")
int balancer_send(struct __sk_buff *skb)
{
	struct handover *handover = bytes_at(CURSOR_OF(skb), ETH_ALEN, sizeof(*handover));

	if (!handover || handover->mark != handover_mark)
		return TC_ACT_UNSPEC;
	struct backend *backend = element(&backends, handover->slot);

	if (!backend)
		return TC_ACT_UNSPEC;
	struct bpf_redir_neigh gateway = { .nh_family = backend->gateway_ipv6 ? AF_INET6 : AF_INET };

	__builtin_memcpy(gateway.ipv6_nh, &backend->gateway, sizeof(gateway.ipv6_nh));
	count(EVENT_VIA_KERNEL);
	return bpf_redirect_neigh(backend->ifindex, &gateway, sizeof(gateway), 0);
}

#endif
