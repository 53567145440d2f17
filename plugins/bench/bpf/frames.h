/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BENCH_FRAMES_H
#define BENCH_FRAMES_H

/* A table of frames, and the code that writes one over a test run's packet. src/frame-table.ts fills it. */

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

/* After 6 bytes, 8-byte words line up with IP addresses and ports, so reading those never waits on two stores. */
#define LEAD_BYTES 6
#define HEAD_WORDS 14
#define HEAD_BYTES (LEAD_BYTES + 8 * HEAD_WORDS)
#define TAIL_BYTES 512
#define MAX_TAILS 32

struct frame_head {
	__u16 length;
	__u8 bytes[HEAD_BYTES];
	/* Where the rest of the frame starts in `frame_tails`. */
	__u32 first_tail;
	__u32 unused;
} __attribute__((aligned(8)));

struct frame_tail {
	__u8 bytes[TAIL_BYTES];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct frame_head);
} frame_heads SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct frame_tail);
} frame_tails SEC(".maps");

static __always_inline int write_tails(struct xdp_md *ctx, const struct frame_head *frame)
{
	__u64 offset = HEAD_BYTES;

	for (__u32 i = 0; i < MAX_TAILS && offset < frame->length; i++, offset += TAIL_BYTES) {
		__u32 key = frame->first_tail + i;
		struct frame_tail *tail = bpf_map_lookup_elem(&frame_tails, &key);
		__u64 last = frame->length - offset - 1;

		if (last >= TAIL_BYTES)
			last = TAIL_BYTES - 1;
		/* Makes the verifier see a size of 1 to TAIL_BYTES, whatever clang knows already. */
		barrier_var(last);
		if (!tail || bpf_xdp_store_bytes(ctx, offset, tail->bytes, (last & (TAIL_BYTES - 1)) + 1))
			return -1;
	}
	return 0;
}

/* The packet must have the frame's length already. */
static __always_inline int write_frame(struct xdp_md *ctx, const struct frame_head *frame)
{
	void *data = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;
	__u64 last_word = frame->length - 8ull;

	/* A short frame's last bytes, which whole words don't cover. */
	barrier_var(last_word);
	if (last_word <= HEAD_BYTES - 8) {
		void *to = data + last_word;

		if (to + 8 > end)
			return -1;
		*(__u64 *)to = *(__u64 *)(frame->bytes + last_word);
	}
	if (data + LEAD_BYTES > end)
		return -1;
	*(__u16 *)data = *(__u16 *)frame->bytes;
	*(__u32 *)(data + 2) = *(__u32 *)(frame->bytes + 2);
#pragma unroll
	for (int offset = LEAD_BYTES; offset < HEAD_BYTES; offset += 8) {
		if (data + offset + 8 > end)
			return 0;
		*(__u64 *)(data + offset) = *(__u64 *)(frame->bytes + offset);
	}
	return write_tails(ctx, frame);
}

#endif
