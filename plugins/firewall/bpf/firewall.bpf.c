/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Every setting is a load-time constant, so the verifier removes whatever a configuration doesn't use. */

#include <linux/pkt_cls.h>

#include <xdpchain/packet.h>
#include <xdpchain/run_config.h>

#include "counters.h"
#include "express.h"
#include "rate_limits.h"
#include "lists.h"
#include "marks.h"
#include "replies.h"
#include "rules.h"

const volatile __u32 drop_by_default = 0;
const volatile __u32 drop_fragments = 0;
const volatile __u32 drop_malformed = 1;
const volatile __u32 pass_replies = 0;
const volatile __u32 has_marks = 0;
const volatile __u32 has_limits = 0;

/* What the tables were compiled from. Only user space reads it: see src/store.ts. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, union block);
} store SEC(".maps");

/* A hop limit of 255 can't have crossed a router. */
static __always_inline int is_from_neighbour(struct xdp_md *ctx, const struct packet *packet)
{
	__u32 offset = packet->network_offset + __builtin_offsetof(struct ipv6hdr, hop_limit);
	__u8 hop_limit;

	return is_neighbour_discovery(kind_of(packet)) && !bpf_xdp_load_bytes(ctx, offset, &hop_limit, 1) && hop_limit == 255;
}

static __always_inline __u32 check_lists(struct xdp_md *ctx, const struct packet *packet)
{
	if (packet->link.ethertype == ETH_P_IP)
		return check_source(packet, 0);
	__u32 decision = check_source(packet, 1);

	/* Bogon lists hold link-local addresses, and the host must still find its router. */
	return IS_DROP(decision) && is_from_neighbour(ctx, packet) ? UNDECIDED : decision;
}

static __always_inline __u32 drop_unless_reply(struct xdp_md *ctx, const struct packet *packet, __u32 slot)
{
	return pass_replies && is_reply(ctx, packet) ? PASS_BY(REASON_REPLY) : DROP_BY(slot);
}

static __always_inline __u32 check_rules(struct xdp_md *ctx, struct packet *packet)
{
	__u32 block = match_rules(ctx, packet);
	const struct rule *rule = block ? read_rule(block) : NULL;

	if (!rule)
		return UNDECIDED;
	switch (rule->action) {
	case ACTION_DROP:
		return DROP_BY(rule->slot);
	case ACTION_DROP_THE_REST:
		return drop_unless_reply(ctx, packet, rule->slot);
	case ACTION_LIMIT:
		return has_limits && within_limits(packet, block) ? PASS_BY(rule->slot) : DROP_BY(rule->slot);
	case ACTION_MARK:
		return PASS_BY(has_marks && leave_mark(ctx, rule->mark) ? rule->slot : REASON_MARK_FAILED);
	default:
		return PASS_BY(rule->slot);
	}
}

static __always_inline __u32 decide(struct xdp_md *ctx, struct packet *packet, enum parse_result parsed)
{
	__u32 malformed = PASS_BY(REASON_MALFORMED) | drop_malformed;
	__u32 decision;

	if (parsed == PARSED_BAD_NETWORK)
		return malformed;
	if (parsed == PARSED_NOT_IP) {
		/* One more tag must not be a way around the lists. */
		if (is_vlan(packet->link.ethertype))
			return malformed;
	} else if ((decision = check_lists(ctx, packet)) != UNDECIDED) {
		return decision;
	}
	if (parsed == PARSED_BAD_TRANSPORT)
		return malformed;
	if (drop_fragments && packet->ip.fragment == FRAGMENT_LATER)
		return DROP_BY(REASON_FRAGMENT);
	if (rule_count && (decision = check_rules(ctx, packet)) != UNDECIDED)
		return decision;
	if (packet->ip.fragment == FRAGMENT_LATER)
		return PASS_BY(REASON_FRAGMENT);
	if (!drop_by_default)
		return PASS_BY(REASON_DEFAULT);
	return is_essential(kind_of(packet)) ? PASS_BY(REASON_ESSENTIAL) : drop_unless_reply(ctx, packet, REASON_DEFAULT);
}

/* A packet that ends within the first buffer has no others, which saves a helper call. */
static __always_inline __u64 frame_length(struct xdp_md *ctx, const struct packet *packet)
{
	__u64 linear = (long)ctx->data_end - (long)ctx->data;
	__u64 claimed = packet->network_offset + packet->ip.header_length + packet->ip.payload_length;

	return packet->ip.header_length && claimed <= linear ? linear : bpf_xdp_get_buff_len(ctx);
}

struct {
	__uint(priority, 10);
	__uint(XDP_PASS, 1);
} XDP_RUN_CONFIG(firewall);

SEC("xdp.frags")
int firewall(struct xdp_md *ctx)
{
	__u32 decision;
	__u64 bytes;

	if (__builtin_expect(rule_count || drop_by_default || !express(ctx, &decision, &bytes), 0)) {
		struct cursor cursor = CURSOR_OF(ctx);
		struct packet packet;
		enum parse_result parsed = parse_packet(&cursor, &packet);

		decision = decide(ctx, &packet, parsed);
		bytes = frame_length(ctx, &packet);
	}
	count(decision, bytes);
	return IS_DROP(decision) ? XDP_DROP : XDP_PASS;
}

/* Both companions leave the verdict to whichever filter comes next. */
SEC("tc")
int firewall_mark(struct __sk_buff *skb)
{
	apply_mark(skb);
	return TC_ACT_UNSPEC;
}

SEC("tc")
int firewall_flows(struct __sk_buff *skb)
{
	note_outgoing(skb);
	return TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
