// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/* Puts a record of each selected packet in a ring buffer, once its verdict is known. */
#include <xdpchain/observer.h>

#include "events.h"
#include "filter.h"

#define NS_PER_SECOND 1000000000ull
#define MAX_MEMBERS 8
#define NO_SUCH_VERDICT (XDP_REDIRECT + 1)

const volatile __u8 wants_entry = 0;
const volatile __u8 wants_exit = 1;
const volatile __u32 snaplen = MAX_SNAPLEN;
/* Bit n selects verdict n; 0 selects all. */
const volatile __u32 verdict_mask = 0;
const volatile __u32 member_count = 0;
const volatile __u32 member_keys[MAX_MEMBERS] = {};
const volatile __u32 sample_one_in = 1;
/* 0 for no rate limit. */
const volatile __u64 ns_per_event = 0;

static __always_inline void *only_entry(void *map)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

static __always_inline struct record *own_draft(void)
{
	__u32 cpu = bpf_get_smp_processor_id();

	return bpf_map_lookup_elem(&drafts, &cpu);
}

/* An engine that can't tell the verdict runs observers first: before arrival(), on the frame as it arrived. */
static __always_inline int runs_first(void)
{
	return xdpchain_outcome.verdict == XDPCHAIN_VERDICT_UNKNOWN && !xdpchain_outcome.member_key;
}

static __always_inline int outcome_selected(void)
{
	if (verdict_mask) {
		__u32 verdict = xdpchain_outcome.verdict;

		if (!(verdict_mask >> (verdict < NO_SUCH_VERDICT ? verdict : NO_SUCH_VERDICT) & 1))
			return 0;
	}
	if (!member_count)
		return 1;
	__u32 key = xdpchain_outcome.member_key;

#pragma unroll
	for (__u32 i = 0; i < MAX_MEMBERS; i++) {
		if (i >= member_count)
			break;
		if (member_keys[i] == key)
			return 1;
	}
	return 0;
}

static __always_inline int sample_taken(struct tally *tally)
{
	if (sample_one_in <= 1)
		return 1;
	if (tally->until_sample) {
		tally->until_sample--;
		return 0;
	}
	tally->until_sample = sample_one_in - 1;
	return 1;
}

/*
 * Unused allowance builds up for one second. Refusing writes nothing, so a flood does not bounce
 * the cache line; CPUs that race past the check all pay for their event, which delays the next.
 */
static __always_inline int within_rate(__u64 now)
{
	if (!ns_per_event)
		return 1;
	volatile __u64 *next = only_entry(&next_event);

	if (!next || *next > now)
		return 0;
	if (*next + NS_PER_SECOND < now + ns_per_event)
		*next = now + ns_per_event - NS_PER_SECOND;
	__sync_fetch_and_add(next, ns_per_event);
	return 1;
}

/* Returns how many bytes it copied. */
static __always_inline __u32 copy_frame(struct xdp_md *ctx, void *to, __u64 length)
{
	__u64 limit = snaplen;

	if (length > limit)
		length = limit;
	/* Shows the verifier that 1 <= length <= 65536 without a branch, which 6.1 would not learn from. */
	asm volatile("%0 += -1; %0 &= 0xffff; %0 += 1" : "+r"(length));
	return bpf_xdp_load_bytes(ctx, 0, to, length) ? 0 : length;
}

static __always_inline void save_entry(struct xdp_md *ctx, struct record *record)
{
	record->header.entry_length = bpf_xdp_get_buff_len(ctx);
	record->header.entry_captured = copy_frame(ctx, record->frames, record->header.entry_length);
}

static __always_inline void submit(struct xdp_md *ctx, struct tally *tally, int has_entry)
{
	if (!sample_taken(tally)) {
		tally->sampled_out++;
		return;
	}
	__u64 now = bpf_ktime_get_ns();

	if (!within_rate(now)) {
		tally->rate_limited++;
		return;
	}
	struct record *record = own_draft();

	if (!record) {
		tally->lost++;
		return;
	}
	struct record_header *header = &record->header;

	header->monotonic_ns = now;
	header->ifindex = ctx->ingress_ifindex;
	header->queue = ctx->rx_queue_index;
	header->verdict = xdpchain_outcome.verdict;
	header->member_key = xdpchain_outcome.member_key;
	header->exit_length = header->exit_captured = 0;
	if (runs_first()) {
		save_entry(ctx, record);
		has_entry = 1;
	} else if (!has_entry) {
		header->entry_length = header->entry_captured = 0;
	}

	__u64 size = ((header->entry_captured & MAX_SNAPLEN) + 7) & ~7ull;

	if (!has_entry || (wants_exit && !runs_first())) {
		header->exit_length = bpf_xdp_get_buff_len(ctx);
		header->exit_captured = copy_frame(ctx, record->frames + size, header->exit_length);
		size += header->exit_captured & MAX_SNAPLEN;
	}
	if (bpf_ringbuf_output(&events, record, sizeof(*header) + size, 0))
		tally->lost++;
	else
		tally->queued++;
}

/* Saves the frame before any member can change it. The observer adds the verdict. */
SEC("xdp.frags")
int arrival(struct xdp_md *ctx)
{
	struct tally *tally = only_entry(&tallies);

	if (!tally)
		return XDP_PASS;
	tally->arrival = ARRIVAL_REJECTED;
	exit_unless_accepted(ctx);
	struct record *record = own_draft();

	if (!record)
		return XDP_PASS;
	save_entry(ctx, record);
	tally->arrival = ARRIVAL_SAVED;
	return XDP_PASS;
}

SEC("xdp.frags")
int logger(struct xdp_md *ctx)
{
	__u32 seen = ARRIVAL_UNSEEN;
	struct tally *tally;

	if (wants_entry && !runs_first()) {
		tally = only_entry(&tallies);
		if (!tally)
			return XDP_PASS;
		seen = tally->arrival;
		tally->arrival = ARRIVAL_UNSEEN;
		if (seen == ARRIVAL_REJECTED)
			return XDP_PASS;
	}
	if (seen != ARRIVAL_SAVED)
		exit_unless_accepted(ctx);
	if (!outcome_selected())
		return XDP_PASS;
	tally = only_entry(&tallies);
	if (tally)
		submit(ctx, tally, seen == ARRIVAL_SAVED);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
