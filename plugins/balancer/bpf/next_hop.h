/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_NEXT_HOP_H
#define BALANCER_NEXT_HOP_H

/* Sending a finished packet on its way, and keeping that way current. */

#include "datagram.h"

#define AF_INET 2
#define AF_INET6 10

/* What replaces the source MAC address of a packet that the kernel is to send. */
struct handover {
	__u32 mark;
	__u16 slot;
} __attribute__((packed));

/*
 * Follows the kernel's routes and neighbours with no process running. The kernel answers only where
 * forwarding is on; elsewhere the hop stays as user space last wrote it.
 */
__noinline int balancer_refresh_hop(struct xdp_md *ctx, __u32 slot)
{
	struct backend *backend = element(&backends, slot);

	if (!backend)
		return 0;
	struct bpf_fib_lookup found __attribute__((aligned(8))) = {
		.family = backend->ipv6 ? AF_INET6 : AF_INET,
		.ifindex = ctx->ingress_ifindex,
	};

	backend->refresh_at = seconds_now() + 1;
	write_address(found.ipv6_dst, &backend->address, 1);
	long result = bpf_fib_lookup(ctx, &found, sizeof(found), 0);

	if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH)
		return 0;
	/* Only user space can tell whether another device takes XDP frames. */
	if (found.ifindex != backend->ifindex)
		backend->resolved_route = found.ifindex == ctx->ingress_ifindex ? ROUTE_TRANSMIT : ROUTE_KERNEL;
	backend->ifindex = found.ifindex;
	backend->gateway_ipv6 = found.family == AF_INET6;
	backend->gateway = read_address(found.ipv6_dst, 1);
	if (result == BPF_FIB_LKUP_RET_NO_NEIGH) {
		backend->route = ROUTE_KERNEL;
		backend->refresh_at = 0;
		return 0;
	}
	__builtin_memcpy(&backend->macs, found.dmac, ETH_ALEN);
	__builtin_memcpy((void *)&backend->macs + ETH_ALEN, found.smac, ETH_ALEN);
	backend->route = backend->resolved_route;
	return 0;
}

static __always_inline struct macs turned_round(const struct macs *macs)
{
	return (struct macs){ { macs->word[1] >> 16 | macs->word[2] << 16, macs->word[2] >> 16 | macs->word[0] << 16,
				macs->word[0] >> 16 | macs->word[1] << 16 } };
}

/* A switch floods frames for a backend that it has yet to learn. Sending those again would loop. */
static __always_inline int is_on_its_way(const struct macs *macs, const struct backend *backend)
{
	return macs->word[0] == backend->macs.word[0] && (__u16)macs->word[1] == (__u16)backend->macs.word[1] &&
	       backend->route == ROUTE_TRANSMIT && !borrows_mac;
}

/* `arrived` is where the frame's addresses were before its head moved, if it did. */
static __always_inline int send_to(const struct backend *backend, __u16 slot, enum route route, struct macs *macs,
				   const struct macs *arrived)
{
	if (unlikely(route == ROUTE_KERNEL)) {
		*macs = *arrived;
		*(struct handover *)((void *)macs + ETH_ALEN) = (struct handover){ handover_mark, slot };
		return XDP_PASS;
	}
	struct macs leaving = backend->macs;

	if (borrows_mac) {
		struct macs back = turned_round(arrived);

		leaving.word[1] = (leaving.word[1] & 0xffff) | (back.word[1] & 0xffff0000);
		leaving.word[2] = back.word[2];
	}
	*macs = leaving;
	return likely(route == ROUTE_TRANSMIT) ? XDP_TX : bpf_redirect(backend->ifindex, 0);
}

#endif
