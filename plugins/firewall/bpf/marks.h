/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_MARKS_H
#define FIREWALL_MARKS_H

/* XDP runs before a packet has a mark, so the value waits in its metadata for the TC companion. */

#include <xdpchain/packet.h>

#define MARK_MAGIC 0x786d6b31
#define MAX_METADATA 256

struct mark_note {
	__u32 magic;
	__u32 mark;
};

static __always_inline int leave_mark(struct xdp_md *ctx, __u32 mark)
{
	if (bpf_xdp_adjust_meta(ctx, -(int)sizeof(struct mark_note)))
		return 0;
	struct mark_note *note = (void *)(long)ctx->data_meta;

	if ((void *)(note + 1) > (void *)(long)ctx->data)
		return 0;
	note->magic = MARK_MAGIC;
	note->mark = mark;
	return 1;
}

/* Later members may have put metadata of their own in front of the note. */
static __always_inline void apply_mark(struct __sk_buff *skb)
{
	void *at = (void *)(long)skb->data_meta;

#pragma nounroll
	for (int i = 0; i < MAX_METADATA / 4; i++, at += 4) {
		const struct mark_note *note = at;

		if ((void *)(note + 1) > (void *)(long)skb->data)
			return;
		if (note->magic == MARK_MAGIC) {
			skb->mark = note->mark;
			return;
		}
	}
}

#endif
