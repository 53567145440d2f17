/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_TRANSLATE_H
#define BALANCER_TRANSLATE_H

/*
 * Translations, for the nat and local modes. Each flow has two entries, keyed by the tuple as it
 * arrives: one for requests, and one for replies. Whoever holds the reply's key owns the port.
 */

#include "flows.h"
#include "next_hop.h"
#include "offload.h"
#include "rewrite.h"

#define PORT_ATTEMPTS 16

static __always_inline void reverse(struct tuple *reversed, const struct tuple *tuple)
{
	*reversed = (struct tuple){
		.source = tuple->destination,
		.destination = tuple->source,
		.source_port = tuple->destination_port,
		.destination_port = tuple->source_port,
		.protocol = tuple->protocol,
		.ipv6 = tuple->ipv6,
		.backend = tuple->backend,
	};
}

static __always_inline int answers(const struct translation *reply, const struct tuple *request)
{
	return same_address(&reply->to.source, &request->destination) &&
	       same_address(&reply->to.destination, &request->source) &&
	       reply->to.source_port == request->destination_port && reply->to.destination_port == request->source_port;
}

/* Takes or keeps the ports in the scratch's `request.to` for the flow whose tuple is its `key`. */
__noinline int balancer_claim(void)
{
	struct scratch *work = element(&scratch, 0);

	if (!work)
		return 0;
	const struct translation *request = &work->request;

	reverse(&work->reply_key, &request->to);
	struct translation *holder = bpf_map_lookup_elem(&translations, &work->reply_key);

	if (holder && answers(holder, &work->key)) {
		holder->expires = request->expires;
		holder->macs = request->macs;
		return 1;
	}
	if (holder && holder->expires >= seconds_now())
		return 0;
	reverse(&work->reply.to, &work->key);
	work->reply.expires = request->expires;
	work->reply.macs = request->macs;
	return !bpf_map_update_elem(&translations, &work->reply_key, &work->reply, holder ? BPF_ANY : BPF_NOEXIST);
}

static __always_inline int claim_port(struct tuple *key, struct translation *request, const struct backend *backend)
{
	request->to = *key;
	request->to.backend = 0;
	request->to.destination = backend->address;
	request->to.destination_port = backend->port;
	/* Otherwise the client keeps its port, unless it reaches this backend from it through another service. */
	if (backend->masquerades)
		request->to.source = backend->source;
	else if (balancer_claim())
		return 1;
	__u64 hash = hash_flow(key);

#pragma nounroll
	for (int attempt = 0; attempt < PORT_ATTEMPTS; attempt++, hash = stir(hash)) {
		request->to.source_port = bpf_htons(first_nat_port + hash % nat_port_count);
		if (balancer_claim())
			return 1;
	}
	return 0;
}

/* Returns XDP_PASS once the packet is addressed to the backend. */
__noinline int balancer_translate(struct xdp_md *ctx, struct datagram *datagram, __u32 slot)
{
	struct backend *backend = element(&backends, slot);
	struct endpoint *service = backend ? element(&endpoints, backend->service) : NULL;
	struct cursor cursor = CURSOR_OF(ctx);
	struct macs *macs = cursor_peek(&cursor, sizeof(*macs));
	struct scratch *work = element(&scratch, 0);

	if (!datagram || !backend || !service || !macs || !work)
		return drop(DROP_MALFORMED);
	struct tuple *key = &work->key;
	struct translation *request = &work->request;

	*key = datagram->tuple;
	request->macs = turned_round(macs);
	key->backend = slot + 1;
	request->expires = seconds_now() +
			   (datagram->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST) ? BRIEF_TIMEOUT : service->timeout);
	struct translation *known = bpf_map_lookup_elem(&translations, key);

	if (known && same_address(&known->to.destination, &backend->address) &&
	    known->to.destination_port == backend->port) {
		request->to = known->to;
		/* The last ACK of a closed connection must not renew its hold on the port. */
		if (known->closing && !(datagram->tcp_flags & TCP_SYN))
			request->expires = seconds_now() + BRIEF_TIMEOUT;
		if (datagram->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST))
			known->closing = !(datagram->tcp_flags & TCP_SYN);
		if (likely(known->expires == request->expires) || datagram->shape == SHAPE_ERROR)
			goto rewrite;
		known->expires = request->expires;
		if (balancer_claim())
			goto rewrite;
	}
	if (datagram->shape == SHAPE_ERROR)
		return drop(DROP_UNKNOWN_FLOW);
	if (!claim_port(key, request, backend) ||
	    bpf_map_update_elem(&translations, key, request, BPF_ANY))
		return drop(DROP_NO_PORT);
rewrite:
	return balancer_rewrite(ctx, datagram, &request->to) ? drop(DROP_MALFORMED) : XDP_PASS;
}

/* A client that turns to a backend's own port must get its replies from there. */
__noinline int balancer_forget(struct datagram *datagram)
{
	struct tuple reply_key, request_key;

	if (!datagram)
		return 0;
	reverse(&reply_key, &datagram->tuple);
	struct translation *reply = bpf_map_lookup_elem(&translations, &reply_key);

	if (!reply)
		return 0;
	reverse(&request_key, &reply->to);
	bpf_map_delete_elem(&translations, &request_key);
	return bpf_map_delete_elem(&translations, &reply_key);
}

static __always_inline struct translation *find_reply(const struct datagram *datagram)
{
	if (datagram->shape == SHAPE_LATER_FRAGMENT || datagram->shape == SHAPE_CUT_SHORT ||
	    !comes_from_backend(&datagram->tuple))
		return NULL;
	struct tuple key = datagram->tuple;
	struct translation *reply = bpf_map_lookup_elem(&translations, &key);
	__u32 soon = seconds_now() + BRIEF_TIMEOUT;

	if (reply && reply->expires < soon)
		reply->expires = soon;
	return reply;
}

/* Later fragments have no ports, so they can follow only if the addresses stay as they are. */
static __always_inline int strands_fragments(const struct datagram *datagram, const struct translation *reply)
{
	return datagram->shape == SHAPE_FIRST_FRAGMENT && !same_address(&datagram->tuple.source, &reply->to.source);
}

/* For replies that come back through this interface. */
__noinline int balancer_translate_reply(struct xdp_md *ctx, struct datagram *datagram)
{
	struct translation *reply = datagram ? find_reply(datagram) : NULL;

	if (!reply)
		return XDP_PASS;
	if (strands_fragments(datagram, reply))
		return drop(DROP_FRAGMENT);
	if (unlikely(looks_offloaded(datagram)))
		balancer_settle_checksum(ctx, datagram, in_skb_mode);
	if (balancer_rewrite(ctx, datagram, &reply->to))
		return drop(DROP_MALFORMED);
	struct cursor cursor = CURSOR_OF(ctx);
	struct macs *macs = cursor_peek(&cursor, sizeof(*macs));

	if (!macs)
		return drop(DROP_MALFORMED);
	*macs = reply->macs;
	count(EVENT_REPLY);
	return XDP_TX;
}

#endif
