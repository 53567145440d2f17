/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_MAPS_H
#define BALANCER_MAPS_H

/* Settings and maps. The plugin sizes the maps to the configuration. */

#include <xdpchain/packet.h>

#include "records.h"

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

const volatile __u64 endpoint_multiplier = 1;
/* Keeps senders from aiming at one bucket of the flow table. */
const volatile __u64 flow_secret = 0;
const volatile __u32 endpoint_mask = 0;
const volatile __u32 bucket_mask = 0;
/* In place of a source MAC address, tells the TC companion that a packet is the balancer's. */
const volatile __u32 handover_mark = 0;
const volatile __u32 first_nat_port = 1024;
const volatile __u32 nat_port_count = 1;
/* The verifier removes the code of whatever is 0 here. */
const volatile __u8 translates = 0;
const volatile __u8 has_nat = 0;
const volatile __u8 decapsulates = 0;
const volatile __u8 in_skb_mode = 0;
/* The interface has no address of its own, so frames leave from the one to which they came. */
const volatile __u8 borrows_mac = 0;

/* The verifier inlines lookups in arrays. Mapped ones start on a page, so records keep to cache lines. */
#define ARRAY(kind, flags, value_type, entries) \
	struct {                                \
		__uint(type, kind);             \
		__uint(map_flags, flags);       \
		__uint(max_entries, entries);   \
		__type(key, __u32);             \
		__type(value, value_type);      \
	}
#define MAPPED_ARRAY(value_type) ARRAY(BPF_MAP_TYPE_ARRAY, BPF_F_MMAPABLE, value_type, 1)
#define PER_CPU_ARRAY(value_type, entries) ARRAY(BPF_MAP_TYPE_PERCPU_ARRAY, 0, value_type, entries)

/*
 * Room for one packet's work. The stack is short, since the whole chain shares it, and Linux 6.1 takes
 * no argument of a global function as a key.
 */
struct scratch {
	struct tuple key;
	struct translation request;
	struct tuple reply_key;
	struct translation reply;
	__u32 chunk[128];
};

MAPPED_ARRAY(struct endpoint) endpoints SEC(".maps");
MAPPED_ARRAY(struct backend) backends SEC(".maps");
MAPPED_ARRAY(struct ring_chunk) rings SEC(".maps");
MAPPED_ARRAY(struct flow_bucket) flows SEC(".maps");
MAPPED_ARRAY(struct ledger) ledger SEC(".maps");
PER_CPU_ARRAY(struct traffic, 1) traffic SEC(".maps");
PER_CPU_ARRAY(__u64, EVENT_LIMIT) events SEC(".maps");
PER_CPU_ARRAY(struct scratch, 1) scratch SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct tuple);
	__type(value, struct translation);
} translations SEC(".maps");

static __always_inline void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

static __always_inline void count(enum event event)
{
	__u64 *counter = element(&events, event);

	if (counter)
		++*counter;
}

static __always_inline void count_packet(__u32 slot, __u32 length)
{
	struct traffic *counters = element(&traffic, slot);

	if (likely(counters)) {
		counters->packets++;
		counters->bytes += length;
	}
}

static __always_inline int drop(enum event reason)
{
	count(reason);
	return XDP_DROP;
}

static volatile struct {
	__u64 jiffy;
	__u64 seconds;
} clock;

/* Reading jiffies compiles to one load. The real clock is read only when they have moved. */
static __always_inline __u32 seconds_now(void)
{
	__u64 jiffy = bpf_jiffies64();

	if (unlikely(jiffy != clock.jiffy)) {
		clock.seconds = bpf_ktime_get_ns() / 1000000000;
		clock.jiffy = jiffy;
	}
	return clock.seconds;
}

#endif
