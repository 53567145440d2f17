/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef FIREWALL_TABLES_H
#define FIREWALL_TABLES_H

/*
 * Lists and rules are compiled into one array of cache lines, which is replaced together
 * with the program. The verifier inlines array lookups, so reading it calls no helper.
 * src/tables/ writes what this file reads.
 */

#include <xdpchain/packet.h>

#define NODE_KEYS 7
/* Beyond any real path: a word takes at most five radix nodes and two branch nodes. */
#define MAX_TREE_DEPTH 64

/* A slot with this bit holds the number of a block; any other slot holds a label. */
#define SLOT_IS_NODE 0x80000000u
#define NODE_KEY_WORD 3
#define NODE_IS_RADIX 4

/* A step in a search tree. It looks at one 32-bit word of the key. */
struct node {
	__u32 flags;
	union {
		/* slots[n] is for a word that has reached n of the keys. */
		struct {
			__u32 keys[NODE_KEYS];
			__u32 slots[NODE_KEYS + 1];
		} branch;
		/* Slot 0 is for words below `base`, and the last slot for those beyond the others. */
		struct {
			__u32 base;
			__u32 shift;
			__u32 last;
			__u32 first_slot;
		} radix;
	};
};

union block {
	struct node node;
	__u32 slots[16];
	__u64 words[8];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, union block);
} tables SEC(".maps");

struct tree_walk {
	/* In host order, the most significant word first. IPv4 uses one word, and MAC addresses use two. */
	__u32 key[4];
	__u32 slot;
};

static __always_inline const union block *read_block(__u32 index)
{
	return bpf_map_lookup_elem(&tables, &index);
}

static __always_inline __u32 read_slot(__u32 index)
{
	const union block *block = read_block(index / 16);

	return block ? block->slots[index % 16] : 0;
}

static __always_inline __u64 read_word(__u32 index)
{
	const union block *block = read_block(index / 8);

	return block ? block->words[index % 8] : 0;
}

/* Counts by sign bits: branches on random addresses would be mispredicted half the time. */
static __always_inline __u32 branch_slot(const struct node *node, __u64 word)
{
	__u64 reached = NODE_KEYS;

#pragma unroll
	for (int i = 0; i < NODE_KEYS; i++) {
		__u64 difference = word - node->branch.keys[i];

		barrier_var(difference);
		reached -= difference >> 63;
	}
	barrier_var(reached);
	return node->branch.slots[reached & NODE_KEYS];
}

static __always_inline __u32 radix_slot(const struct node *node, __s64 word)
{
	/* Clamped to the table without branches, for the same reason. */
	__s64 index = ((word - node->radix.base) >> node->radix.shift) + 1;
	__s64 below = index >> 63;
	__s64 beyond = index - node->radix.last;
	__s64 within = beyond >> 63;

	barrier_var(below);
	barrier_var(within);
	return read_slot(node->radix.first_slot + ((node->radix.last + (beyond & within)) & ~below));
}

static long descend(__u32 depth, struct tree_walk *walk)
{
	const union block *block = read_block(walk->slot & ~SLOT_IS_NODE);

	if (!block) {
		walk->slot = 0;
		return 1;
	}
	__u32 word = walk->key[block->node.flags & NODE_KEY_WORD];

	walk->slot = block->node.flags & NODE_IS_RADIX ? radix_slot(&block->node, word) : branch_slot(&block->node, word);
	return !(walk->slot & SLOT_IS_NODE);
}

/* The label of the range that holds the key. With bpf_loop(), a deep tree costs the verifier nothing more. */
static __always_inline __u32 search_tree(struct tree_walk *walk)
{
	if (walk->slot & SLOT_IS_NODE)
		bpf_loop(MAX_TREE_DEPTH, descend, walk, 0);
	return walk->slot;
}

/* A table of trees by the leading bits of an IPv4 address. Most of its slots are labels already. */
struct directory {
	__u32 first_slot;
	__u32 shift;
};

static __always_inline __u32 search_ipv4(const volatile struct directory *directory, __be32 address)
{
	__u32 word = bpf_ntohl(address);
	__u32 slot = read_slot(directory->first_slot + (word >> directory->shift));

	if (!(slot & SLOT_IS_NODE))
		return slot;
	const union block *block = read_block(slot & ~SLOT_IS_NODE);

	if (block && !(block->node.flags & NODE_IS_RADIX))
		slot = branch_slot(&block->node, word);
	if (!(slot & SLOT_IS_NODE))
		return slot;
	return search_tree(&(struct tree_walk){ .key = { word }, .slot = slot });
}

static __always_inline __u32 search_ipv6(__u32 root, const __be32 *address)
{
	struct tree_walk walk = { .slot = root };

#pragma unroll
	for (int i = 0; i < 4; i++)
		walk.key[i] = bpf_ntohl(address[i]);
	return search_tree(&walk);
}

#endif
