/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef XDPCHAIN_CHECKSUM_H
#define XDPCHAIN_CHECKSUM_H

/*
 * The Internet checksum (RFC 1071) and its incremental update (RFC 1624).
 *
 * A "sum" is a __u64 to which 16-bit and 32-bit words are added as they lie in the packet, with no
 * byte swap. Carries collect in its upper bits until checksum_fold() adds them back in.
 */

#include <linux/types.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

static __always_inline __u16 checksum_fold(__u64 sum)
{
	/* Adding a number to its own rotation leaves the sum of its halves, carry included, in the upper half. */
	sum = (sum + (sum << 32 | sum >> 32)) >> 32;
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* What goes in a checksum field, given the sum of all that it covers. */
static __always_inline __u16 checksum_of(__u64 sum)
{
	return ~checksum_fold(sum);
}

/* `size` is a constant and a multiple of 4. */
static __always_inline __u64 checksum_sum(const void *words, __u32 size)
{
	__u64 sum = 0;

#pragma unroll
	for (__u32 i = 0; i < size / 4; i++)
		sum += ((const __u32 *)words)[i];
	return sum;
}

/* How a sum changes when words that add up to `before` are replaced. Changes can be added together. */
static __always_inline __u64 checksum_change(__u64 before, __u64 after)
{
	return checksum_of(before) + after;
}

static __always_inline __u16 checksum_update(__u16 field, __u64 change)
{
	return checksum_of((__u16)~field + change);
}

/* In UDP a field of 0 means that there is no checksum, so a checksum of 0 is written as its equal. */
static __always_inline __u16 checksum_for_udp(__u16 checksum)
{
	return checksum ?: 0xffff;
}

static __always_inline __u16 checksum_update_udp(__u16 field, __u64 change)
{
	return field ? checksum_for_udp(checksum_update(field, change)) : 0;
}

/* The sum of the pseudo-header, in IPv4 and IPv6 alike. `length` is of the transport header and payload. */
static __always_inline __u64 checksum_pseudo_header(__u64 addresses, __u8 protocol, __u16 length)
{
	return addresses + bpf_htons(protocol) + bpf_htons(length);
}

/*
 * A sender that leaves the checksum to its device stores only the pseudo-header's sum, and a virtual
 * device hands the packet over like that. One finished checksum in 65,536 has the same look.
 */
static __always_inline int checksum_looks_offloaded(__u16 field, __u64 pseudo_header)
{
	return field == checksum_fold(pseudo_header);
}

#endif
