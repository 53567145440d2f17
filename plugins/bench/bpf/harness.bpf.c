/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/*
 * The timing harness. One repeated test run works through a list of laps. For each packet of a lap it restores
 * the packet, writes the next frame over it and tail-calls the lap's subject. The clock is read between laps only.
 */
#include "frames.h"

#define SLOTS 64
#define MAX_LAPS 4096
#define VERDICTS 8
#define UNKNOWN_VERDICT 5
#define RESTORE_FAILED 6

struct lap {
	__u32 slot;
	/* 0 does everything but enter the subject, which gives the harness's own cost for this slot. */
	__u32 enter;
	__u32 packets;
	__u32 first_frame;
	__u64 nanoseconds;
	__u32 verdicts[VERDICTS];
};

struct progress {
	/* The lap that is running. Its `packets` counts down. */
	struct lap lap;
	__u32 next_lap;
	__u32 frame;
	/* The address of the packet's first byte, before any subject moved it. */
	__u64 origin;
	__u64 scratch;
};

const volatile __u32 frame_count = 1;
/* The frames don't fit into one page. */
const volatile __u32 multi_buffer = 0;
/* Some kernels refuse bpf_xdp_adjust_meta. No subject can have called it there. */
const volatile __u32 has_metadata = 0;
/* Once a packet has needed resizing, every lap pays for the helpers, so that their cost is subtracted too. */
__u32 resizing = 0;

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct progress);
} progress SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_LAPS);
	__type(key, __u32);
	__type(value, struct lap);
} laps SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, __u32);
} subjects SEC(".maps");

/* A constant index makes a tail call a direct jump. A variable one costs a retpoline, which is more than most subjects. */
#define SLOT(n)                                               \
	case n:                                               \
		if (enter)                                    \
			bpf_tail_call_static(ctx, &subjects, n); \
		break;
#define SLOTS_4(n) SLOT(n) SLOT(n + 1) SLOT(n + 2) SLOT(n + 3)
#define SLOTS_16(n) SLOTS_4(n) SLOTS_4(n + 4) SLOTS_4(n + 8) SLOTS_4(n + 12)

/* A tail call from a function returns to that function's caller, so the verdict can be counted. */
__noinline int enter_subject(struct xdp_md *ctx, __u32 slot, __u32 enter)
{
	int no_subject = XDP_ABORTED;

	switch (slot) {
		SLOTS_16(0) SLOTS_16(16) SLOTS_16(32) SLOTS_16(48)
	}
	/* Otherwise clang tells the caller that this is all that the function ever returns. */
	barrier_var(no_subject);
	return no_subject;
}

/* The verifier allows no arithmetic on a packet's address until it has been through a map. */
static __always_inline __u64 packet_address(struct xdp_md *ctx, struct progress *state)
{
	*(void *volatile *)&state->scratch = (void *)(long)ctx->data;
	return *(volatile __u64 *)&state->scratch;
}

static __always_inline void start_next_lap(struct xdp_md *ctx, struct progress *state)
{
	__u64 now = bpf_ktime_get_ns();
	__u32 previous = state->next_lap - 1;
	struct lap *lap = bpf_map_lookup_elem(&laps, &previous);

	if (lap) {
		lap->nanoseconds = now - state->lap.nanoseconds;
		__builtin_memcpy(lap->verdicts, state->lap.verdicts, sizeof(lap->verdicts));
	} else {
		state->origin = packet_address(ctx, state);
	}
	lap = bpf_map_lookup_elem(&laps, &state->next_lap);
	if (!lap)
		return;
	state->lap = *lap;
	state->next_lap++;
	state->frame = lap->first_frame;
	state->lap.nanoseconds = bpf_ktime_get_ns();
}

static __always_inline int packet_length(struct xdp_md *ctx)
{
	return multi_buffer ? bpf_xdp_get_buff_len(ctx) : (void *)(long)ctx->data_end - (void *)(long)ctx->data;
}

static __always_inline int restore_packet(struct xdp_md *ctx, struct progress *state)
{
	struct frame_head *frame = bpf_map_lookup_elem(&frame_heads, &state->frame);
	int moved = state->origin - packet_address(ctx, state);
	int metadata = (void *)(long)ctx->data - (void *)(long)ctx->data_meta;

	if (!frame)
		return -1;
	state->frame = state->frame + 1 < frame_count ? state->frame + 1 : 0;
	if (resizing || moved || metadata || packet_length(ctx) != frame->length) {
		resizing = 1;
		if (has_metadata && metadata)
			bpf_xdp_adjust_meta(ctx, metadata);
		/* The end goes first where moving the start would leave less than an Ethernet header. */
		if (moved > 0 && packet_length(ctx) - moved < 14)
			bpf_xdp_adjust_tail(ctx, frame->length + moved - packet_length(ctx));
		if (bpf_xdp_adjust_head(ctx, moved) || bpf_xdp_adjust_tail(ctx, frame->length - packet_length(ctx)))
			return -1;
	}
	return write_frame(ctx, frame);
}

static __always_inline int run_packet(struct xdp_md *ctx)
{
	__u32 zero = 0;
	struct progress *state = bpf_map_lookup_elem(&progress, &zero);
	__u64 verdict = RESTORE_FAILED;

	if (!state)
		return XDP_ABORTED;
	if (!state->lap.packets)
		start_next_lap(ctx, state);
	state->lap.packets--;
	if (!restore_packet(ctx, state)) {
		verdict = (__u32)enter_subject(ctx, state->lap.slot, state->lap.enter);
		if (verdict > UNKNOWN_VERDICT)
			verdict = UNKNOWN_VERDICT;
	}
	/* Keeps the bound on the register that is used as the index. */
	barrier_var(verdict);
	state->lap.verdicts[verdict & (VERDICTS - 1)]++;
	return XDP_PASS;
}

/* A program array takes only programs whose frags flag equals its owner's, so each flavour is loaded on its own. */
SEC("xdp")
int harness(struct xdp_md *ctx)
{
	return run_packet(ctx);
}

SEC("xdp.frags")
int harness_frags(struct xdp_md *ctx)
{
	return run_packet(ctx);
}

char _license[] SEC("license") = "Dual MIT/GPL";
