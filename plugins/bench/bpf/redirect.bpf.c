/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* redirect, redirect-map and redirect-multi, and their egress programs. */
#include "modes.h"

#define MAX_DEVICES 32

const volatile __u32 out_ifindex = 0;
const volatile __u16 out_mac[3] = {};

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bpf_devmap_val);
} output SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__uint(max_entries, MAX_DEVICES);
	__type(key, __u32);
	__type(value, struct bpf_devmap_val);
} outputs SEC(".maps");

/* Searching so few is quicker than hashing. */
const volatile struct device {
	__u32 ifindex;
	__u16 mac[3];
} devices[MAX_DEVICES] = {};

SEC("xdp.frags")
int redirect(struct xdp_md *ctx)
{
	count_packet();
	return swap_macs_direct(ctx) ? XDP_DROP : bpf_redirect(out_ifindex, 0);
}

SEC("xdp.frags")
int redirect_load(struct xdp_md *ctx)
{
	count_packet();
	return swap_macs_by_helpers(ctx) ? XDP_DROP : bpf_redirect(out_ifindex, 0);
}

SEC("xdp.frags")
int redirect_map(struct xdp_md *ctx)
{
	count_packet();
	return swap_macs_direct(ctx) ? XDP_DROP : bpf_redirect_map(&output, 0, 0);
}

SEC("xdp.frags/devmap")
int map_forward(struct xdp_md *ctx)
{
	return set_source_mac(ctx, out_mac);
}

SEC("xdp.frags/devmap")
int map_drop(struct xdp_md *ctx)
{
	return XDP_DROP;
}

/* Not frags-aware: the kernel can't clone a multi-buffer frame. */
SEC("xdp")
int redirect_multi(struct xdp_md *ctx)
{
	count_packet();
	return bpf_redirect_map(&outputs, 0, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS);
}

SEC("xdp/devmap")
int multi_forward(struct xdp_md *ctx)
{
	__u32 ifindex = ctx->egress_ifindex;

	for (int i = 0; i < MAX_DEVICES; i++)
		if (devices[i].ifindex == ifindex)
			return set_source_mac(ctx, devices[i].mac);
	return XDP_PASS;
}

SEC("xdp/devmap")
int multi_drop(struct xdp_md *ctx)
{
	return XDP_DROP;
}
