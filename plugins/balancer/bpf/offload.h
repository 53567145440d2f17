/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_OFFLOAD_H
#define BALANCER_OFFLOAD_H

/* Checksums over whole packets, which only unfinished checksums and ICMP replies need. */

#include "datagram.h"

/* Enough for a jumbo frame. */
#define MAX_CHUNKS 32

/* The folded sum of part of the frame, or -1 if it is too long or not all there. */
__noinline int balancer_sum(struct xdp_md *ctx, __u32 offset, __u32 length)
{
	struct scratch *work = element(&scratch, 0);
	__u32 sum = 0;

	if (!work)
		return -1;
#pragma nounroll
	for (int i = 0; i < MAX_CHUNKS && length; i++) {
		__u64 last = length < sizeof(work->chunk) ? length - 1 : sizeof(work->chunk) - 1;

		/* Shows the verifier that the size is neither 0 nor too great. */
		asm volatile("" : "+r"(last));
		last &= sizeof(work->chunk) - 1;
		work->chunk[last / 4] = 0;
		if (bpf_xdp_load_bytes(ctx, offset, work->chunk, last + 1))
			return -1;
		sum = bpf_csum_diff(NULL, 0, work->chunk, (last & ~3) + 4, sum);
		offset += last + 1;
		length -= last + 1;
	}
	return length ? -1 : checksum_fold(sum);
}

static __always_inline int looks_offloaded(const struct datagram *datagram)
{
	const struct tuple *tuple = &datagram->tuple;

	return datagram->shape == SHAPE_WHOLE &&
	       checksum_looks_offloaded(datagram->checksum, checksum_pseudo_header(addresses_sum(tuple), tuple->protocol,
										   transport_length(datagram)));
}

/*
 * For a packet that looks offloaded. An XDP frame forgets that its checksum is owed, so it is finished
 * here; a packet that stays in its socket buffer remembers, and is only noted.
 */
__noinline int balancer_settle_checksum(struct xdp_md *ctx, struct datagram *datagram, int stays_in_skb)
{
	if (!datagram)
		return 0;
	/* With the pseudo-header's sum in the field, this covers all that the checksum must. */
	int sum = balancer_sum(ctx, datagram->transport_offset, transport_length(datagram));
	__u16 finished = checksum_for_udp(~sum);

	if (sum >= 0 && finished == datagram->checksum)
		return 0;
	if (sum < 0 || stays_in_skb) {
		datagram->offloaded = 1;
		return 0;
	}
	__u16 *field = bytes_at(CURSOR_OF(ctx), checksum_offset(datagram), sizeof(*field));

	if (field)
		*field = datagram->tuple.protocol == IPPROTO_UDP ? finished : ~sum;
	count(EVENT_CHECKSUM_FINISHED);
	return 0;
}

#endif
