/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef XDPCHAIN_OBSERVER_H
#define XDPCHAIN_OBSERVER_H

#include <linux/types.h>

/* The verdict that an observer reads where the engine can't tell it. */
#define XDPCHAIN_VERDICT_UNKNOWN 0xffffffffu

struct xdpchain_outcome {
	__u32 verdict;
	/* Program ID of the member that decided; 0 when the packet ran off the end of the chain. */
	__u32 decided_by;
	/* memberKey() of its name, which outlasts a replacement as the ID does not; 0 likewise. */
	__u32 member_key;
};

/*
 * The fused engine turns each reference to this variable into one to its own stack frame, so read it
 * in the observer's main function (or in always-inlined code) and pass the values on from there.
 */
volatile struct xdpchain_outcome xdpchain_outcome __attribute__((section(".data.outcome"))) = {
	.verdict = XDPCHAIN_VERDICT_UNKNOWN,
};

#endif
