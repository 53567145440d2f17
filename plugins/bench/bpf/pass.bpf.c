/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Goes on a redirect's output device: many drivers set up their XDP transmit queues only for a program. */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

SEC("xdp.frags")
int xdp_pass(struct xdp_md *ctx)
{
	return XDP_PASS;
}

char _license[] SEC("license") = "Dual MIT/GPL";
