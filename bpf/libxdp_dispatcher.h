/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/*
 * A dispatcher that speaks libxdp's protocol, in the version that PROTOCOL_VERSION names. The protocol fixes the
 * names of the functions, the layout of the settings, and that these are the program's only map.
 */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define SLOTS 10
/* What a slot returns while no program replaces it. Every slot's actions have this bit. */
#define VERDICT_EMPTY 31
#define EACH_SLOT(DO) DO(0) DO(1) DO(2) DO(3) DO(4) DO(5) DO(6) DO(7) DO(8) DO(9)

struct settings {
	__u8 magic;
	__u8 version;
	__u8 slots_used;
	__u8 frags;
	__u32 actions[SLOTS];
	__u32 priorities[SLOTS];
	__u32 flags[SLOTS];
#if PROTOCOL_VERSION >= 3
	__u8 device_bound;
#endif
};

const volatile struct settings settings;

/*
 * The verifier checks a global function alone, and lets a program that moves packet pointers replace only a function
 * that might move them too: hence the helper call, which changes nothing. The volatile result keeps clang from
 * folding it into the caller.
 */
#define DEFINE_SLOT(n)                                \
	__noinline int prog##n(struct xdp_md *ctx)    \
	{                                             \
		volatile int verdict = VERDICT_EMPTY; \
		if (ctx)                              \
			bpf_xdp_adjust_tail(ctx, 0);  \
		return verdict;                       \
	}
EACH_SLOT(DEFINE_SLOT)

/* The settings are frozen, so the verifier drops the unused slots and these tests of them. */
#define RUN_SLOT(n)                                                            \
	if (settings.slots_used <= n)                                          \
		return XDP_PASS;                                               \
	verdict = prog##n(ctx);                                                \
	if (verdict > VERDICT_EMPTY || !(settings.actions[n] >> verdict & 1)) \
		return verdict;

SEC("xdp")
int xdp_dispatcher(struct xdp_md *ctx)
{
	__u32 verdict;

	EACH_SLOT(RUN_SLOT)
	return XDP_PASS;
}

/* Releases before 1.3 read the version only from here. */
__uint(dispatcher_version, PROTOCOL_VERSION) SEC("xdp_metadata");

char _license[] SEC("license") = "Dual MIT/GPL";
