/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

/* XDP_TX if the frame starts with its length and byte n holds n + length. It then spoils what it has read. */
static __always_inline int check(struct xdp_md *ctx)
{
	__u32 length = bpf_xdp_get_buff_len(ctx);
	__u16 claimed = 0;

	bpf_xdp_load_bytes(ctx, 0, &claimed, sizeof(claimed));
	if (claimed != length)
		return XDP_DROP;
	/* The first 140 bytes, and the last 10. */
	for (__u32 i = 2; i < 150; i++) {
		__u32 offset = i < 140 || length < 150 ? i : length + i - 150;
		__u8 byte = 0;

		if (bpf_xdp_load_bytes(ctx, offset, &byte, 1))
			break;
		if (byte++ != (__u8)(offset + length))
			return XDP_DROP;
		bpf_xdp_store_bytes(ctx, offset, &byte, 1);
	}
	return XDP_TX;
}

SEC("xdp")
int push(struct xdp_md *ctx)
{
	int verdict = check(ctx);

	return bpf_xdp_adjust_head(ctx, -150) ? XDP_ABORTED : verdict;
}

SEC("xdp")
int pull(struct xdp_md *ctx)
{
	int verdict = check(ctx);

	bpf_xdp_adjust_head(ctx, 40);
	return verdict;
}

/* Leaves the packet wholly in front of where it started. */
SEC("xdp")
int trim(struct xdp_md *ctx)
{
	int verdict = check(ctx);

	bpf_xdp_adjust_head(ctx, -40);
	return bpf_xdp_adjust_tail(ctx, 20 - bpf_xdp_get_buff_len(ctx)) ? XDP_ABORTED : verdict;
}

SEC("xdp.frags")
int check_frags(struct xdp_md *ctx)
{
	return check(ctx);
}

SEC("xdp.frags")
int shed_frags(struct xdp_md *ctx)
{
	bpf_xdp_adjust_tail(ctx, -8000);
	return XDP_TX;
}

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 64);
	__type(key, __u32);
	__type(value, __u32);
} sources SEC(".maps");

SEC("xdp")
int count_sources(struct xdp_md *ctx)
{
	__u32 source = 0, one = 1, *count;

	bpf_xdp_load_bytes(ctx, 26, &source, sizeof(source));
	if ((count = bpf_map_lookup_elem(&sources, &source)))
		++*count;
	else
		bpf_map_update_elem(&sources, &source, &one, BPF_ANY);
	return XDP_PASS;
}

SEC("xdp")
int drop(struct xdp_md *ctx)
{
	return XDP_DROP;
}

SEC("xdp")
int no_verdict(struct xdp_md *ctx)
{
	return -1;
}

char _license[] SEC("license") = "Dual MIT/GPL";
