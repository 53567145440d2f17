// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/* Keeps all but possible answers to health probes from the prober's packet sockets. */
#include <xdpchain/packet.h>

const volatile __u16 first_port = 0;

SEC("socket")
int balancer_probe(struct __sk_buff *skb)
{
	int ipv6 = skb->protocol == bpf_htons(ETH_P_IPV6);
	__u32 protocol_at = ipv6 ? __builtin_offsetof(struct ipv6hdr, nexthdr) : __builtin_offsetof(struct iphdr, protocol);
	__u32 ports_at = ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
	__be16 ports[2];
	__u8 protocol;

	if (bpf_skb_load_bytes(skb, ETH_HLEN + protocol_at, &protocol, sizeof(protocol)) ||
	    bpf_skb_load_bytes(skb, ETH_HLEN + ports_at, ports, sizeof(ports)))
		return 0;
	return (protocol == IPPROTO_TCP || protocol == IPPROTO_UDP) && bpf_ntohs(ports[1]) >= first_port ? skb->len : 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
