/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_COUNTERS_H
#define FIREWALL_COUNTERS_H

#include <xdpchain/packet.h>

/* The first slots. Lists and rules are given those from 16 on. Keep in step with src/counters.ts. */
enum reason {
	REASON_DEFAULT,
	REASON_ALLOWED,
	REASON_BLOCKED,
	REASON_ESSENTIAL,
	REASON_REPLY,
	REASON_FRAGMENT,
	REASON_MALFORMED,
	REASON_MARK_FAILED,
};

/* A decision is the slot that counts it, and a bit for its verdict. */
#define PASS_BY(slot) ((slot) << 1)
#define DROP_BY(slot) ((slot) << 1 | 1)
#define IS_DROP(decision) ((decision) & 1)
/* No list, entry or rule decides by the default's slot. */
#define UNDECIDED 0

struct count {
	__u64 packets;
	__u64 bytes;
};

/* Indexed by decision. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct count);
} counters SEC(".maps");

static __always_inline void count(__u32 decision, __u64 bytes)
{
	struct count *count = bpf_map_lookup_elem(&counters, &decision);

	if (count) {
		count->packets++;
		count->bytes += bytes;
	}
}

#endif
