// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
#define PROTOCOL_VERSION 3
#include "libxdp_dispatcher.h"
