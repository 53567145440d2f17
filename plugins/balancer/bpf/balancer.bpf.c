// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/*
 * A layer-4 load balancer. This file has the general path, which takes what the express lane leaves.
 * Its steps are global functions, each of which the verifier checks only once.
 */
#include <xdpchain/run_config.h>

#include "companions.h"
#include "express.h"

struct {
	__uint(priority, 40);
	__uint(XDP_PASS, 1);
} XDP_RUN_CONFIG(balancer);

static __always_inline int is_cut_short(struct xdp_md *ctx, const struct datagram *datagram)
{
	__u64 length = ETH_HLEN + datagram->length;

	return length > (__u64)ctx->data_end - ctx->data && length > bpf_xdp_get_buff_len(ctx);
}

static __always_inline int forward(struct xdp_md *ctx, struct datagram *datagram, const struct endpoint *service,
				   const struct backend *backend, __u32 slot)
{
	enum route route = backend->route;

	if (route == ROUTE_NONE)
		return drop(DROP_NO_ROUTE);
	if (route != ROUTE_LOCAL) {
		if (is_cut_short(ctx, datagram))
			return drop(DROP_MALFORMED);
		if (datagram->length > backend->longest)
			return balancer_too_big(ctx, datagram, backend->longest);
		if (looks_offloaded(datagram))
			balancer_settle_checksum(ctx, datagram, in_skb_mode || route == ROUTE_KERNEL);
	}
	if (translates && service->mode >= MODE_NAT && balancer_translate(ctx, datagram, slot) != XDP_PASS)
		return XDP_DROP;
	struct cursor cursor = CURSOR_OF(ctx);
	struct macs *macs = cursor_peek(&cursor, sizeof(*macs));

	if (!macs)
		return drop(DROP_MALFORMED);
	if (service->mode == MODE_L2 && is_on_its_way(macs, backend))
		return XDP_PASS;
	count_packet(slot, datagram->length);
	if (datagram->shape == SHAPE_ERROR)
		count(EVENT_ICMP_ERROR);
	if (route == ROUTE_LOCAL)
		return XDP_PASS;
	if (service->mode != MODE_IPIP)
		return send_to(backend, slot, route, macs, macs);
	return encapsulate(ctx, backend, slot, route, hash_flow(&datagram->tuple), datagram->tuple.ipv6);
}

static __always_inline int pass_on(struct xdp_md *ctx, struct datagram *datagram, __u8 roles)
{
	if (translates && roles & ROLE_BACKEND && datagram->shape != SHAPE_ERROR &&
	    (datagram->tuple.protocol == IPPROTO_UDP || datagram->tcp_flags & TCP_SYN))
		balancer_forget(datagram);
	return has_nat ? balancer_translate_reply(ctx, datagram) : XDP_PASS;
}

static __always_inline int balance(struct xdp_md *ctx, struct datagram *datagram)
{
	const struct tuple *tuple = &datagram->tuple;
	struct endpoint *service =
		find_endpoint(&tuple->destination, selector_of(tuple->destination_port, tuple->protocol, tuple->ipv6));

	if (datagram->shape == SHAPE_LATER_FRAGMENT)
		return service && service->roles & ROLE_NO_FRAGMENTS ? drop(DROP_FRAGMENT) : XDP_PASS;
	if (!service || !(service->roles & ROLE_SERVICE))
		return pass_on(ctx, datagram, service ? service->roles : 0);
	if (datagram->shape == SHAPE_CUT_SHORT)
		return drop(DROP_MALFORMED);
	if (datagram->shape == SHAPE_FIRST_FRAGMENT && service->mode != MODE_LOCAL)
		return drop(DROP_FRAGMENT);

	int slot = balancer_schedule(datagram, service->place);
	struct backend *backend = element(&backends, slot);

	if (!backend) {
		count(service->passes_when_down ? EVENT_PASSED_WHILE_DOWN : DROP_NO_BACKEND);
		return service->passes_when_down ? XDP_PASS : XDP_DROP;
	}
	/* This host puts the fragments together, provided that all of them still have one destination. */
	if (datagram->shape == SHAPE_FIRST_FRAGMENT && !same_address(&backend->address, &tuple->destination))
		return drop(DROP_FRAGMENT);
	if (seconds_now() >= backend->refresh_at)
		balancer_refresh_hop(ctx, slot);
	return forward(ctx, datagram, service, backend, slot);
}

__noinline int balancer_read(struct xdp_md *ctx, struct datagram *datagram)
{
	return datagram ? read_datagram(datagram, CURSOR_OF(ctx)) : SHAPE_OTHER;
}

__noinline int balancer_general(struct xdp_md *ctx)
{
	struct datagram datagram = {};
	enum shape shape = balancer_read(ctx, &datagram);

	if (decapsulates && shape == SHAPE_TUNNELLED)
		return balancer_decapsulate(ctx, datagram.transport_offset, datagram.tuple.protocol == IPPROTO_IPV6);
	return shape >= SHAPE_TUNNELLED ? XDP_PASS : balance(ctx, &datagram);
}

SEC("xdp.frags")
int balancer(struct xdp_md *ctx)
{
	struct cursor frame = CURSOR_OF(ctx);
	int verdict;

	if (unlikely(!cursor_peek(&frame, ETH_HLEN)))
		return XDP_PASS;
	if (likely(*ethertype_of(frame.at) == bpf_htons(ETH_P_IP)))
		verdict = express(ctx, frame, 0);
	else if (*ethertype_of(frame.at) == bpf_htons(ETH_P_IPV6))
		verdict = express(ctx, frame, 1);
	else
		return XDP_PASS;
	return likely(verdict != NOT_EXPRESS) ? verdict : balancer_general(ctx);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
