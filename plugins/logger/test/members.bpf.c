// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
#include <xdpchain/packet.h>

static __always_inline int destination_port(struct xdp_md *ctx)
{
	struct cursor cursor = CURSOR_OF(ctx);
	struct packet packet;

	return parse_packet(&cursor, &packet) == PARSED_IP ? bpf_ntohs(packet.destination_port) : 0;
}

SEC("xdp.frags")
int guard(struct xdp_md *ctx)
{
	return destination_port(ctx) == 53 ? XDP_DROP : XDP_PASS;
}

/* Ports 1000 to 1009 give the verdicts 0 to 9. */
SEC("xdp.frags")
int judge(struct xdp_md *ctx)
{
	int port = destination_port(ctx);

	return port >= 1000 && port < 1010 ? port - 1000 : XDP_PASS;
}

/* Puts 14 bytes in front, which make the frame one of EtherType 0x88b5, and transmits it. */
SEC("xdp.frags")
int wrap(struct xdp_md *ctx)
{
	if (bpf_xdp_adjust_head(ctx, -ETH_HLEN))
		return XDP_ABORTED;
	struct cursor cursor = CURSOR_OF(ctx);
	struct ethhdr *ethernet = cursor_take(&cursor, sizeof(*ethernet));

	if (!ethernet)
		return XDP_ABORTED;
	*ethernet = (struct ethhdr){ .h_proto = bpf_htons(0x88b5) };
	return XDP_TX;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
