/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_ENDPOINTS_H
#define BALANCER_ENDPOINTS_H

/* The endpoint table: open addressing in an array. src/endpoints.ts builds it with the same hash. */

#include "datagram.h"

#define MAX_PROBES 6
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL

static __always_inline __u32 selector_of(__be16 port, __u8 protocol, __u8 ipv6)
{
	return port | protocol << 16 | ipv6 << 24;
}

static __always_inline __u32 first_place(const struct address *address, __u32 selector)
{
	__u64 key = address->half[0] + ((__u64)selector << 32) + address->half[1] * GOLDEN_RATIO;

	return ((key ^ key >> 32) * endpoint_multiplier) >> 40 & endpoint_mask;
}

static __always_inline int is_endpoint(const struct endpoint *endpoint, const struct address *address, __u32 selector)
{
	return endpoint->selector == selector && same_address(&endpoint->address, address);
}

static __always_inline struct endpoint *find_endpoint(const struct address *address, __u32 selector)
{
	__u32 place = first_place(address, selector);

#pragma nounroll
	for (__u64 probe = 0; probe < MAX_PROBES; probe++) {
		struct endpoint *endpoint = element(&endpoints, (place + probe) & endpoint_mask);

		if (!endpoint || !endpoint->roles)
			break;
		if (likely(is_endpoint(endpoint, address, selector)))
			return endpoint;
	}
	return NULL;
}

static __always_inline int has_role(const struct address *address, __u32 selector, enum role role)
{
	struct endpoint *endpoint = find_endpoint(address, selector);

	return endpoint && endpoint->roles & role;
}

static __always_inline int comes_from_backend(const struct tuple *tuple)
{
	return has_role(&tuple->source, selector_of(tuple->source_port, tuple->protocol, tuple->ipv6), ROLE_BACKEND);
}

#endif
