/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef LOGGER_EVENTS_H
#define LOGGER_EVENTS_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

/* The most that bpf_xdp_load_bytes() copies. */
#define MAX_SNAPLEN 0xffff

/* Mirrored by src/events/record.ts. A length of 0 means that the record lacks that frame. */
struct record_header {
	__u64 monotonic_ns;
	__u32 ifindex;
	__u32 queue;
	__u32 verdict;
	__u32 member_key;
	__u32 entry_length;
	__u32 entry_captured;
	__u32 exit_length;
	__u32 exit_captured;
};

/* The entry frame, then the exit frame at the next multiple of 8. The verifier overestimates that by up to 7. */
struct record {
	struct record_header header;
	__u8 frames[2 * (MAX_SNAPLEN + 1) + 8];
};

enum arrival {
	/* A member ahead of the logger ended the chain. */
	ARRIVAL_UNSEEN,
	ARRIVAL_REJECTED,
	ARRIVAL_SAVED,
};

/* Each matched packet adds 1 to exactly one of the first four. */
struct tally {
	__u64 queued;
	__u64 lost;
	__u64 sampled_out;
	__u64 rate_limited;
	__u32 until_sample;
	__u32 arrival; /* enum arrival */
};

/* Written by readers alone, so that each one starts counting where the last one stopped. */
struct ledger {
	__u64 format;
	__u64 lost;
	__u64 suppressed;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} events SEC(".maps");

/* One for each possible CPU. A per-CPU map can't hold values this large. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct record);
} drafts SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct tally);
} tallies SEC(".maps");

/* When the rate limit next allows an event. All CPUs share it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} next_event SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct ledger);
} ledger SEC(".maps");

#endif
