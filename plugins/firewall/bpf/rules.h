/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_RULES_H
#define FIREWALL_RULES_H

/*
 * Each field of the packet selects a row: a bit for every rule that accepts its value. The rules that
 * match are those in all rows. A row has a summary with a bit for each of its 64-bit words that isn't
 * zero, and similar rules share a word, so few words are read however many rules there are.
 */

#include "kinds.h"
#include "tables.h"

/* Keep in step with src/rules/fields.ts. */
enum field {
	FIELD_KIND,
	FIELD_SOURCE,
	FIELD_DESTINATION,
	FIELD_SOURCE_PORT,
	FIELD_DESTINATION_PORT,
	FIELD_ETHERTYPE,
	FIELD_VLAN,
	FIELD_INNER_VLAN,
	FIELD_SOURCE_MAC,
	FIELD_DESTINATION_MAC,
	FIELDS,
};

#define NO_PORT 65536
#define NO_VLAN 4096
#define PAGE_SLOTS 64
#define NO_RULE 0xffffffffu

const volatile __u32 rule_count = 0;
/* The block of the rule whose bit comes first. */
const volatile __u32 first_rule_block = 0;
/* A row is this many words of summary, then the block of each 512 of its bits. With 0, it is one word of bits. */
const volatile __u32 summary_words = 0;
/* The first slot of a field's table of pages, or the root of its tree; 0 if no rule has the field. */
const volatile __u32 field_tables[FIELDS] = {};
/* The other two cases of FIELD_SOURCE and FIELD_DESTINATION, whose trees above are for IPv6. */
const volatile struct directory ipv4_directories[2] = {};
const volatile __u32 addressless_rows[2] = {};

enum action {
	ACTION_PASS,
	ACTION_DROP,
	ACTION_LIMIT,
	ACTION_MARK,
	/* A drop with no conditions, which gives way to replies as the default does. */
	ACTION_DROP_THE_REST,
};

/* Both in sixteenths of a nanosecond. An interval of 0 means no limit. */
struct rate {
	__u64 interval;
	__u64 tolerance;
};

struct rule {
	__u32 order;
	__u32 slot;
	__u32 action;
	__u32 mark;
	struct rate total;
	struct rate per_source;
};

struct arp {
	__be16 hardware;
	__be16 protocol;
	__u8 hardware_length;
	__u8 protocol_length;
	__be16 operation;
	__u8 sender_mac[ETH_ALEN];
	__be32 sender;
	__u8 target_mac[ETH_ALEN];
	__be32 target;
} __attribute__((packed));

struct search {
	/* As indexes of words. */
	__u32 rows[FIELDS];
	__u64 candidates;
	__u32 first_word;
	__u32 best_order;
	__u32 best_block;
};

static __always_inline const struct rule *read_rule(__u32 block)
{
	return (const struct rule *)read_block(block);
}

/* The index of the lowest set bit. BPF has no instruction for it, and this has no branch. */
static __always_inline __u32 lowest_bit(__u64 word)
{
	__u64 below = (word - 1) & ~word;

	below -= (below >> 1) & 0x5555555555555555;
	below = (below & 0x3333333333333333) + ((below >> 2) & 0x3333333333333333);
	return (((below + (below >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101) >> 56;
}

/* Takes the earliest matching rule of one word, if it is earlier than the best so far. */
static __always_inline void search_word(struct search *search, __u32 word)
{
	__u64 matches = ~0ull;

#pragma unroll
	for (int field = 0; field < FIELDS; field++) {
		if (field_tables[field])
			matches &= read_word(read_slot((search->rows[field] + summary_words) * 2 + word / 8) * 8 + word % 8);
	}
	if (!matches)
		return;
	__u32 block = first_rule_block + word * 64 + lowest_bit(matches);
	const struct rule *rule = read_rule(block);

	if (rule && rule->order < search->best_order) {
		search->best_order = rule->order;
		search->best_block = block;
	}
}

static long search_next_word(__u32 iteration, struct search *search)
{
	__u32 word = search->first_word + lowest_bit(search->candidates);

	search->candidates &= search->candidates - 1;
	if (search->best_order != NO_RULE) {
		/* Words are sorted by their first rule, so none from here on can do better. */
		const struct rule *first = read_rule(first_rule_block + word * 64);

		if (!first || first->order > search->best_order)
			return 1;
	}
	search_word(search, word);
	return !search->candidates;
}

static __always_inline __u64 intersect_word(const struct search *search, __u32 index)
{
	__u64 common = ~0ull;

#pragma unroll
	for (int field = 0; field < FIELDS; field++) {
		if (field_tables[field])
			common &= read_word(search->rows[field] + index);
	}
	return common;
}

/* Searches the 4,096 bits that one word of the summaries stands for. */
static long search_part(__u32 part, struct search *search)
{
	search->candidates = intersect_word(search, part);
	search->first_word = part * 64;
	if (search->candidates)
		bpf_loop(64, search_next_word, search, 0);
	return 0;
}

/* The block of the first rule that is in all the rows, or 0. */
static __always_inline __u32 intersect_rows(struct search *search)
{
	if (!summary_words) {
		__u64 matches = intersect_word(search, 0);

		return matches ? first_rule_block + lowest_bit(matches) : 0;
	}
	bpf_loop(summary_words, search_part, search, 0);
	return search->best_block;
}

static __always_inline void find_row(struct search *search, enum field field, __u32 value)
{
	if (field_tables[field])
		search->rows[field] = read_slot(read_slot(field_tables[field] + value / PAGE_SLOTS) + value % PAGE_SLOTS);
}

static __always_inline void find_mac_row(struct search *search, enum field field, const __be16 *mac)
{
	if (!field_tables[field])
		return;
	struct tree_walk walk = {
		.key = { bpf_ntohs(mac[0]), (__u32)bpf_ntohs(mac[1]) << 16 | bpf_ntohs(mac[2]) },
		.slot = field_tables[field],
	};

	search->rows[field] = search_tree(&walk);
}

static __always_inline void find_address_row(struct search *search, enum field field, __u32 ethertype, const __be32 *words)
{
	if (!field_tables[field])
		return;
	if (ethertype == ETH_P_IP || ethertype == ETH_P_ARP)
		search->rows[field] = search_ipv4(&ipv4_directories[field - FIELD_SOURCE], words[0]);
	else if (ethertype == ETH_P_IPV6)
		search->rows[field] = search_ipv6(field_tables[field], words);
	else
		search->rows[field] = addressless_rows[field - FIELD_SOURCE];
}

/* Rules see the address that ARP or a neighbour solicitation asks for as its destination. */
static __always_inline void read_neighbour_addresses(struct xdp_md *ctx, struct packet *packet, __u32 kind)
{
	struct arp arp;

	if (kind == KIND_ARP && !bpf_xdp_load_bytes(ctx, packet->network_offset, &arp, sizeof(arp))) {
		packet->source[0] = arp.sender;
		packet->destination[0] = arp.target;
	} else if (kind == KIND_ICMPV6 + ICMPV6_NEIGHBOUR_SOLICITATION) {
		__u32 target = packet->network_offset + packet->ip.header_length + sizeof(struct icmp_header);

		bpf_xdp_load_bytes(ctx, target, packet->destination, sizeof(packet->destination));
	}
}

/* The block of the first rule that matches, or 0. */
__noinline __u32 match_rules(struct xdp_md *ctx, struct packet *packet)
{
	struct cursor cursor = CURSOR_OF(ctx);
	const __be16 *macs = cursor_peek(&cursor, 2 * ETH_ALEN);
	struct search search = { .best_order = NO_RULE };

	if (!packet || !macs)
		return 0;
	find_mac_row(&search, FIELD_DESTINATION_MAC, macs);
	find_mac_row(&search, FIELD_SOURCE_MAC, macs + ETH_ALEN / 2);

	__u32 kind = kind_of(packet);
	int ports = has_ports(packet);

	find_row(&search, FIELD_KIND, kind);
	read_neighbour_addresses(ctx, packet, kind);
	find_row(&search, FIELD_SOURCE_PORT, ports ? bpf_ntohs(packet->source_port) : NO_PORT);
	find_row(&search, FIELD_DESTINATION_PORT, ports ? bpf_ntohs(packet->destination_port) : NO_PORT);
	find_row(&search, FIELD_ETHERTYPE, packet->link.ethertype);
	find_row(&search, FIELD_VLAN, packet->link.vlan_count > 0 ? packet->link.vlan_ids[0] : NO_VLAN);
	find_row(&search, FIELD_INNER_VLAN, packet->link.vlan_count > 1 ? packet->link.vlan_ids[1] : NO_VLAN);
	find_address_row(&search, FIELD_SOURCE, packet->link.ethertype, packet->source);
	find_address_row(&search, FIELD_DESTINATION, packet->link.ethertype, packet->destination);
	return intersect_rows(&search);
}

#endif
