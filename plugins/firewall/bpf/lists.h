/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_LISTS_H
#define FIREWALL_LISTS_H

/*
 * Lists are merged into one tree for each family, whose labels are decisions. Single entries are in
 * a hash and a trie, which can change in place. Each has a bitmap in front, so most packets reach neither.
 */

#include "counters.h"
#include "tables.h"

const volatile struct directory ipv4_lists = {};
const volatile __u32 ipv6_lists = 0;
/* By family: IPv4, then IPv6. A filter has no bits where there is no list. */
const volatile __u32 list_filter_words[2] = {};
const volatile __u32 list_filter_bits[2] = {};

#define MAX_ENTRIES (1 << 17)
#define ENTRY_FILTER_BITS 20
/* An entry's kind is its family, plus 2 if it blocks. */
#define ENTRY_KINDS 4
#define ENTRY_KIND_BITS 32

struct entry_key {
	/* ENTRY_KIND_BITS, plus the length of the prefix. */
	__u32 bits;
	__u32 kind;
	__be32 address[4];
};

struct entry {
	/* In nanoseconds of CLOCK_MONOTONIC; 0 for never. */
	__u64 expires;
	__u64 packets;
	/* The key's, which a lookup doesn't tell. */
	__u32 bits;
	__u32 unused;
};

/* Whole addresses, which are most entries, and which a trie finds several times slower. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ENTRIES);
	__type(key, struct entry_key);
	__type(value, struct entry);
} address_entries SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ENTRIES);
	__type(key, struct entry_key);
	__type(value, struct entry);
} prefix_entries SEC(".maps");

struct entry_filter {
	/* A bit for each kind that may have entries. */
	__u32 kinds;
	/* For user space: how many more changes it makes before it sweeps out what has expired. */
	__u32 changes_until_sweep;
	__u32 cells[ENTRY_KINDS][(1 << ENTRY_FILTER_BITS) / 32];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct entry_filter);
} entry_filter SEC(".maps");

/* IPv6 addresses share their leading bits, so their cell is taken from the end of the first word. */
static __always_inline __u32 filter_cell(__u32 word, __u32 bits, __u32 family)
{
	return family ? word & ((1u << bits) - 1) : word >> (32 - bits);
}

static __always_inline __u32 find_in_lists(const __be32 *source, __u32 family)
{
	if (!list_filter_bits[family])
		return UNDECIDED;
	__u32 cell = filter_cell(bpf_ntohl(source[0]), list_filter_bits[family], family);

	if (!(read_word(list_filter_words[family] + cell / 64) >> (cell % 64) & 1))
		return UNDECIDED;
	return family ? search_ipv6(ipv6_lists, source) : search_ipv4(&ipv4_lists, source[0]);
}

/* Counts the packet, unless the entry has expired. */
static __always_inline int use_entry(struct entry *entry)
{
	if (entry->expires && entry->expires <= bpf_ktime_get_ns())
		return 0;
	__sync_fetch_and_add(&entry->packets, 1);
	return 1;
}

/* Returns 1 to end the loop, with `bits` at 0 after a hit. */
static long try_prefix(__u32 attempt, struct entry_key *key)
{
	struct entry *entry = bpf_map_lookup_elem(&prefix_entries, key);

	if (!entry)
		return 1;
	/* An expired entry must not hide a shorter prefix that still holds. */
	key->bits = use_entry(entry) ? 0 : entry->bits - 1;
	return key->bits == 0;
}

__noinline int has_entry(const struct packet *packet, __u32 kind)
{
	struct entry_key key = { .bits = ENTRY_KIND_BITS + (kind & 1 ? 128 : 32), .kind = kind };

	if (!packet)
		return 0;
	__builtin_memcpy(key.address, packet->source, sizeof(key.address));
	struct entry *entry = bpf_map_lookup_elem(&address_entries, &key);

	if (entry && use_entry(entry))
		return 1;
	/* At most once for each prefix length. */
	bpf_loop(128, try_prefix, &key, 0);
	return key.bits == 0;
}

static __always_inline const struct entry_filter *read_entry_filter(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&entry_filter, &zero);
}

static __always_inline int may_have_entry(const struct entry_filter *filter, __be32 first_word, __u32 kind)
{
	if (!(filter->kinds & 1 << kind))
		return 0;
	__u32 cell = filter_cell(bpf_ntohl(first_word), ENTRY_FILTER_BITS, kind & 1);

	return filter->cells[kind][cell / 32] >> (cell % 32) & 1;
}

static __always_inline int may_have_ipv4_entry(__be32 address)
{
	const struct entry_filter *filter = read_entry_filter();

	return filter && filter->kinds && (may_have_entry(filter, address, 0) || may_have_entry(filter, address, 2));
}

static __always_inline int find_entry(const struct entry_filter *filter, const struct packet *packet, __u32 kind)
{
	return may_have_entry(filter, packet->source[0], kind) && has_entry(packet, kind);
}

/* Whatever allows comes before whatever blocks. `family` is a constant. */
static __always_inline __u32 check_source(const struct packet *packet, __u32 family)
{
	const struct entry_filter *filter = read_entry_filter();
	__u32 listed = find_in_lists(packet->source, family);

	if (!filter || !filter->kinds)
		return listed;
	if (find_entry(filter, packet, family))
		return PASS_BY(REASON_ALLOWED);
	if (listed != UNDECIDED && !IS_DROP(listed))
		return listed;
	return find_entry(filter, packet, family + 2) ? DROP_BY(REASON_BLOCKED) : listed;
}

#endif
