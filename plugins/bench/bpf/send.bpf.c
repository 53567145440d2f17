/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Sends frames from a live-frame test run. The kernel recycles pages as they are, so each frame is written anew. */
#include "frames.h"

const volatile __u32 frame_count = 1;
const volatile __u32 out_ifindex = 0;
__u32 next_frame = 0;

SEC("xdp")
int bench_send(struct xdp_md *ctx)
{
	__u32 index = next_frame;
	struct frame_head *frame = bpf_map_lookup_elem(&frame_heads, &index);

	next_frame = index + 1 < frame_count ? index + 1 : 0;
	if (!frame || write_frame(ctx, frame))
		return XDP_ABORTED;
	return bpf_redirect(out_ifindex, 0);
}

char _license[] SEC("license") = "Dual MIT/GPL";
