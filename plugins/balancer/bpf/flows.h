/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_FLOWS_H
#define BALANCER_FLOWS_H

/*
 * The flow table, and the choice of a backend.
 *
 * A flow is one 64-bit word in a bucket of one cache line, so all CPUs share the table without locks:
 *
 *	63        36    35     34     16  15    0
 *	fingerprint  closing    expiry      slot
 *
 * Only an expired flow gives up its place. Until it does, an idle TCP connection still finds its backend.
 */

#include "endpoints.h"

#define FINGERPRINT_SHIFT 36
#define FLOW_CLOSING (1ULL << 35)
#define EXPIRY_SHIFT 16
#define EXPIRY_MASK 0x7ffff
#define SLOT_MASK 0xffff
#define LONGEST_TIMEOUT 7200
/* For TCP connections that are opening or closing, so that a flood of SYNs holds places briefly. */
#define BRIEF_TIMEOUT 30
#define NO_SLOT (-1)

static __always_inline __u64 stir(__u64 value)
{
	value *= GOLDEN_RATIO;
	return value ^ value >> 32;
}

/* For rings. No secret goes into it, and it must never change: every balancer must choose alike. */
static __always_inline __u64 hash_client(const struct tuple *tuple)
{
	__u64 hash = tuple->source.half[0] ^ GOLDEN_RATIO;

	if (tuple->ipv6)
		hash = stir(stir(hash) ^ tuple->source.half[1]);
	return stir(stir(hash ^ (__u64)tuple->source_port << 32));
}

/* For the flow table. It needs nothing of the service, so the CPU can look up both at once. */
static __always_inline __u64 hash_flow(const struct tuple *tuple)
{
	const __u64 *source = tuple->source.half, *vip = tuple->destination.half;
	__u64 hash = source[0] ^ flow_secret;

	if (tuple->ipv6)
		hash = stir(stir(hash ^ vip[0]) ^ source[1]) ^ stir(vip[1]);
	else
		hash ^= vip[0] << 32;
	return stir(stir(hash) ^ (tuple->source_port | (__u64)tuple->destination_port << 16 | (__u64)tuple->protocol << 32));
}

static __always_inline __u64 fingerprint_of(__u64 hash)
{
	/* The top bit tells a flow from an empty place. */
	return (hash | 1ULL << 63) >> FINGERPRINT_SHIFT;
}

static __always_inline struct flow_bucket *bucket_of(__u64 hash)
{
	return element(&flows, (hash / FLOW_WAYS) & bucket_mask);
}

/* Each flow tries the ways in an order of its own, so most are found at the first try. */
static __always_inline volatile __u64 *way_of(struct flow_bucket *bucket, __u64 hash, __u32 attempt)
{
	return &bucket->ways[(hash + attempt) % FLOW_WAYS];
}

static __always_inline int is_live(__u64 flow, __u32 now)
{
	return flow && (((flow >> EXPIRY_SHIFT) - now) & EXPIRY_MASK) <= LONGEST_TIMEOUT;
}

static __always_inline __u64 make_flow(__u64 hash, __u64 expiry, __u16 slot)
{
	return fingerprint_of(hash) << FINGERPRINT_SHIFT | (expiry & EXPIRY_MASK) << EXPIRY_SHIFT | slot;
}

static __always_inline volatile __u64 *find_flow(struct flow_bucket *bucket, __u64 hash, __u64 *flow)
{
#pragma nounroll
	for (__u32 attempt = 0; attempt < FLOW_WAYS; attempt++) {
		volatile __u64 *way = way_of(bucket, hash, attempt);

		*flow = *way;
		if (likely(*flow >> FINGERPRINT_SHIFT == fingerprint_of(hash)))
			return way;
	}
	return NULL;
}

static __always_inline volatile __u64 *find_vacancy(struct flow_bucket *bucket, __u64 hash, __u32 now, __u64 *flow)
{
	volatile __u64 *expired = NULL;

#pragma nounroll
	for (__u32 attempt = 0; attempt < FLOW_WAYS; attempt++) {
		volatile __u64 *way = way_of(bucket, hash, attempt);
		__u64 occupant = *way;

		if (!occupant) {
			*flow = 0;
			return way;
		}
		if (!expired && !is_live(occupant, now)) {
			*flow = occupant;
			expired = way;
		}
	}
	return expired;
}

static __always_inline int ring_slot(struct endpoint *service, const struct tuple *tuple, int takes_turn)
{
	__u32 size = *(volatile __u32 *)&service->ring_size;

	if (!size)
		return NO_SLOT;
	__u32 index = service->ring_start + (takes_turn ? __sync_fetch_and_add(&service->turn, 1) % size :
							  (hash_client(tuple) >> 32) * size >> 32);
	struct ring_chunk *chunk = element(&rings, index / RING_CHUNK);

	return chunk ? chunk->slots[index % RING_CHUNK] : NO_SLOT;
}

static __always_inline int may_stay(const struct datagram *datagram, __u64 flow, __u32 place, __u32 now)
{
	struct backend *backend = element(&backends, flow & SLOT_MASK);

	if (!backend || backend->service != place || backend->standing == STANDING_DOWN)
		return 0;
	if (datagram->shape == SHAPE_ERROR)
		return 1;
	/* A SYN is either sent again, or opens a new connection on the same ports. */
	if (datagram->tcp_flags & TCP_SYN)
		return is_live(flow, now) && !(flow & FLOW_CLOSING) && backend->standing == STANDING_ACTIVE;
	return datagram->tuple.protocol == IPPROTO_TCP || is_live(flow, now);
}

static __always_inline int count_flow(int slot)
{
	struct traffic *counters = element(&traffic, slot);

	if (counters)
		counters->flows++;
	return slot;
}

/* Writes at most once a second. */
static __always_inline void renew(volatile __u64 *way, __u64 flow, __u64 closing, __u64 expiry)
{
	__u64 renewed = (flow & ~((__u64)EXPIRY_MASK << EXPIRY_SHIFT)) | closing | (expiry & EXPIRY_MASK) << EXPIRY_SHIFT;

	if (unlikely(renewed != flow))
		*way = renewed;
}

static __always_inline int stay(const struct datagram *datagram, volatile __u64 *way, __u64 flow, __u32 now, __u32 timeout)
{
	if (datagram->tcp_flags & (TCP_FIN | TCP_RST) || flow & FLOW_CLOSING)
		renew(way, flow, FLOW_CLOSING, now + BRIEF_TIMEOUT);
	else if (!(datagram->tcp_flags & TCP_SYN) && datagram->shape != SHAPE_ERROR)
		renew(way, flow, 0, now + timeout);
	return flow & SLOT_MASK;
}

/* The slot of the backend that gets the packet. `place` is the service's. */
__noinline int balancer_schedule(struct datagram *datagram, __u32 place)
{
	struct endpoint *service = element(&endpoints, place);

	if (!datagram || !service)
		return NO_SLOT;
	const struct tuple *tuple = &datagram->tuple;
	int is_error = datagram->shape == SHAPE_ERROR;

	if (service->scheduler == SCHEDULER_PER_PACKET)
		return ring_slot(service, tuple, !is_error);
	__u64 hash = hash_flow(tuple), flow;
	__u32 now = seconds_now();
	struct flow_bucket *bucket = bucket_of(hash);

	if (!bucket)
		return NO_SLOT;
	volatile __u64 *way = find_flow(bucket, hash, &flow);

	if (way && may_stay(datagram, flow, place, now))
		return stay(datagram, way, flow, now, service->timeout);
	if (is_error)
		return ring_slot(service, tuple, 0);
	if (!way)
		way = find_vacancy(bucket, hash, now, &flow);

	/* Only the hash gives the same answer again for a flow that has no place, or had none when it opened. */
	int is_tcp = tuple->protocol == IPPROTO_TCP;
	int opens = !is_tcp || datagram->tcp_flags & TCP_SYN;
	int slot = ring_slot(service, tuple, way && opens && service->scheduler == SCHEDULER_ROUND_ROBIN);

	if (slot == NO_SLOT)
		return NO_SLOT;
	__u64 fresh = make_flow(hash, now + (is_tcp ? BRIEF_TIMEOUT : service->timeout), slot);

#pragma nounroll
	for (int attempt = 0; way && attempt < 3; attempt++) {
		__u64 seen = __sync_val_compare_and_swap(way, flow, fresh);

		if (seen == flow)
			return count_flow(slot);
		/* Another CPU was quicker, with this flow or with another. */
		if (seen >> FINGERPRINT_SHIFT == fingerprint_of(hash))
			return seen & SLOT_MASK;
		way = find_vacancy(bucket, hash, now, &flow);
	}
	count(EVENT_UNTRACKED);
	return ring_slot(service, tuple, 0);
}

#endif
