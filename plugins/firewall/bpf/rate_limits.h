/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_RATE_LIMITS_H
#define FIREWALL_RATE_LIMITS_H

/*
 * Rate limits, by the generic cell rate algorithm: a bucket is the time at which the next packet
 * is due. Buckets are shared by all CPUs, and a packet over the limit only reads them.
 */

#include "rules.h"

#define TICKS_PER_NANOSECOND 16

/* The bits of an IPv6 source that tell it from other sources. */
const volatile __u8 ipv6_source_mask[16] __attribute__((aligned(4))) = {};

struct bucket {
	__u64 due;
	/* Tells the rate under which `due` was run up. A debt from a slower one would block the new rule for minutes. */
	__u64 rate;
};

struct source_key {
	__u32 slot;
	__u32 ethertype;
	__be32 address[4];
};

/* Indexed by the rule's slot. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} rule_buckets SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct source_key);
	__type(value, struct bucket);
} source_buckets SEC(".maps");

static __always_inline __u64 signature_of(const struct rate *rate)
{
	return rate->interval * 0x9e3779b97f4a7c15ull + rate->tolerance;
}

static __always_inline int has_room(struct bucket *bucket, const struct rate *rate, __u64 now)
{
	if (bucket->rate != signature_of(rate))
		*bucket = (struct bucket){ .rate = signature_of(rate) };
	return *(volatile __u64 *)&bucket->due <= now + rate->tolerance;
}

/* CPUs that race past has_room() all pay here, so the long-run rate is exact with no retry loop. */
static __always_inline void charge(struct bucket *bucket, const struct rate *rate, __u64 now)
{
	__u64 due = *(volatile __u64 *)&bucket->due;

	if (due >= now || __sync_val_compare_and_swap(&bucket->due, due, now + rate->interval) != due)
		__sync_fetch_and_add(&bucket->due, rate->interval);
}

static __always_inline int admit_source(const struct packet *packet, const struct rule *rule, __u64 now)
{
	struct source_key key = { .slot = rule->slot, .ethertype = packet->link.ethertype };

	__builtin_memcpy(key.address, packet->source, sizeof(key.address));
	if (key.ethertype == ETH_P_IPV6) {
#pragma unroll
		for (int i = 0; i < 4; i++)
			key.address[i] &= ((const volatile __u32 *)ipv6_source_mask)[i];
	}
	struct bucket *bucket = bpf_map_lookup_elem(&source_buckets, &key);

	if (!bucket) {
		struct bucket first = { now + rule->per_source.interval, signature_of(&rule->per_source) };

		bpf_map_update_elem(&source_buckets, &key, &first, BPF_NOEXIST);
		return 1;
	}
	if (!has_room(bucket, &rule->per_source, now))
		return 0;
	charge(bucket, &rule->per_source, now);
	return 1;
}

/* The rule's limit is checked first, so that a flood of new sources doesn't churn their table. */
__noinline int within_limits(const struct packet *packet, __u32 rule_block)
{
	const struct rule *rule = read_rule(rule_block);

	if (!packet || !rule)
		return 0;
	__u32 slot = rule->slot;
	struct bucket *total = bpf_map_lookup_elem(&rule_buckets, &slot);
	__u64 now = bpf_ktime_get_ns() * TICKS_PER_NANOSECOND;

	if (!total || (rule->total.interval && !has_room(total, &rule->total, now)))
		return 0;
	if (rule->per_source.interval && !admit_source(packet, rule, now))
		return 0;
	if (rule->total.interval)
		charge(total, &rule->total, now);
	return 1;
}

#endif
