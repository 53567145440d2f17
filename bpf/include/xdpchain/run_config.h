/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef XDPCHAIN_RUN_CONFIG_H
#define XDPCHAIN_RUN_CONFIG_H

/*
 * A program's default priority and chain-call actions, in the BTF form that libxdp reads too:
 *
 *	struct {
 *		__uint(priority, 10);
 *		__uint(XDP_PASS, 1);
 *	} XDP_RUN_CONFIG(my_program);
 */
#ifndef XDP_RUN_CONFIG
#define XDP_RUN_CONFIG(function) _##function __attribute__((section(".xdp_run_config"), used))
#endif

#endif
