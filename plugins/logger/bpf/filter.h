/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef LOGGER_FILTER_H
#define LOGGER_FILTER_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

/* src/filter/slot.ts finds the slot by this marker and knows its sizes. */
#define FILTER_SLOT_MARKER "0x7c9f11e7"
#ifndef FILTER_SLOT_INSTRUCTIONS
#define FILTER_SLOT_INSTRUCTIONS "512"
#endif

/*
 * A run of instructions that the loader overwrites with the translated filter, so that the filter
 * costs no call. For a packet that it rejects, it ends the whole program with XDP_PASS. Left as it
 * is, it accepts all, and the verifier removes it. src/filter/translate.ts assumes these registers.
 */
static __always_inline void exit_unless_accepted(struct xdp_md *ctx)
{
	__u64 memory[10];
	register struct xdp_md *context asm("r6") = ctx;
	register __u64 *scratch asm("r9") = memory;

	asm volatile("r0 = " FILTER_SLOT_MARKER "\n"
		     "if r0 != 0 goto 1f\n"
		     ".rept " FILTER_SLOT_INSTRUCTIONS " - 2\n"
		     "r0 = 0\n"
		     ".endr\n"
		     "1:\n"
		     :
		     : "r"(context), "r"(scratch)
		     : "r0", "r1", "r2", "r3", "r4", "r5", "r7", "r8", "memory");
}

#endif
