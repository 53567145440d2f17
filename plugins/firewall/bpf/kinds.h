/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_KINDS_H
#define FIREWALL_KINDS_H

/* Protocol, TCP flags and ICMP type as one small number. Keep in step with src/rules/kinds.ts. */

#include <xdpchain/packet.h>

/* Below 256 it is an IP protocol, in a packet that shows no flags and no type. */
#define KIND_TCP 256
#define KIND_ICMP 512
#define KIND_ICMPV6 768
#define KIND_FRAGMENTATION_NEEDED 1024
#define KIND_ARP 1025
#define KIND_OTHER_FRAME 1026

#define ICMP_ECHO_REPLY 0
#define ICMP_UNREACHABLE 3
#define ICMP_CODE_FRAGMENTATION_NEEDED 4
#define ICMP_ECHO_REQUEST 8
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12

#define ICMPV6_TOO_BIG 2
#define ICMPV6_LAST_ERROR 4
#define ICMPV6_ECHO_REQUEST 128
#define ICMPV6_ECHO_REPLY 129
#define ICMPV6_LISTENER_QUERY 130
#define ICMPV6_ROUTER_SOLICITATION 133
#define ICMPV6_NEIGHBOUR_SOLICITATION 135
#define ICMPV6_REDIRECT 137

static __always_inline __u32 kind_of(const struct packet *packet)
{
	__u32 protocol = packet->ip.protocol;
	__u32 ethertype = packet->link.ethertype;

	if (ethertype != ETH_P_IP && ethertype != ETH_P_IPV6)
		return ethertype == ETH_P_ARP ? KIND_ARP : KIND_OTHER_FRAME;
	if (packet->ip.fragment == FRAGMENT_LATER)
		return protocol;
	if (protocol == IPPROTO_TCP)
		return KIND_TCP + packet->tcp_flags;
	if (protocol == IPPROTO_ICMPV6 && ethertype == ETH_P_IPV6)
		return KIND_ICMPV6 + packet->icmp_type;
	if (protocol != IPPROTO_ICMP || ethertype != ETH_P_IP)
		return protocol;
	if (packet->icmp_type == ICMP_UNREACHABLE && packet->icmp_code == ICMP_CODE_FRAGMENTATION_NEEDED)
		return KIND_FRAGMENTATION_NEEDED;
	return KIND_ICMP + packet->icmp_type;
}

static __always_inline int is_neighbour_discovery(__u32 kind)
{
	return kind >= KIND_ICMPV6 + ICMPV6_ROUTER_SOLICITATION && kind <= KIND_ICMPV6 + ICMPV6_REDIRECT;
}

/* Listener queries count because a snooping switch withholds solicitations from a host that ignores them. */
static __always_inline int is_essential(__u32 kind)
{
	return kind == KIND_ARP || kind == KIND_FRAGMENTATION_NEEDED || kind == KIND_ICMPV6 + ICMPV6_TOO_BIG ||
	       kind == KIND_ICMPV6 + ICMPV6_LISTENER_QUERY || is_neighbour_discovery(kind);
}

static __always_inline int has_ports(const struct packet *packet)
{
	return (packet->ip.protocol == IPPROTO_TCP || packet->ip.protocol == IPPROTO_UDP) &&
	       packet->ip.fragment != FRAGMENT_LATER;
}

#endif
