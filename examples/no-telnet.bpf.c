// SPDX-License-Identifier: MIT OR GPL-2.0-only
/* A plain XDP program, which knows nothing of chains: it drops IPv4 TCP and UDP to port 23. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

SEC("xdp")
int no_telnet(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *ethernet = (void *)(long)ctx->data;
	struct iphdr *ip = (void *)(ethernet + 1);

	if ((void *)(ip + 1) > end || ethernet->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	/* Later fragments have no ports. */
	if ((ip->protocol != IPPROTO_TCP && ip->protocol != IPPROTO_UDP) || (ip->frag_off & bpf_htons(0x1fff)))
		return XDP_PASS;

	/* TCP has its ports where UDP has. */
	struct udphdr *ports = (void *)ip + ip->ihl * 4;

	if ((void *)(ports + 1) > end)
		return XDP_PASS;
	return ports->dest == bpf_htons(23) ? XDP_DROP : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
