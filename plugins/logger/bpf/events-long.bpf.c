// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
/* For long filters only: even unused, a slot takes room in the dispatcher that other members need to be inlined. */
#define FILTER_SLOT_INSTRUCTIONS "8192"

#include "events.bpf.c"
