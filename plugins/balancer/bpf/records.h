/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
#ifndef BALANCER_RECORDS_H
#define BALANCER_RECORDS_H

/* What the maps hold. src/records.ts has the same layouts. */

#include <linux/types.h>

#define FLOW_WAYS 8
#define RING_CHUNK 32

/* As it lies in a packet. An IPv4 address is in the first four bytes, and the rest is 0. */
struct address {
	__u64 half[2];
};

struct tuple {
	struct address source;
	struct address destination;
	__be16 source_port;
	__be16 destination_port;
	__u8 protocol;
	__u8 ipv6;
	/* On the client's side of a translation, the backend's slot plus 1. Otherwise 0. */
	__u16 backend;
};

/* What an address, port and protocol are to the balancer. One endpoint can have several roles. */
enum role {
	ROLE_SERVICE = 1,
	/* A backend whose replies are translated. */
	ROLE_BACKEND = 2,
	/* With port 0: later fragments to this address are dropped. */
	ROLE_NO_FRAGMENTS = 4,
	/* With port and protocol 0: tunnelled packets for this address are decapsulated. */
	ROLE_TUNNEL_VIP = 8,
};

enum mode { MODE_IPIP, MODE_L2, MODE_NAT, MODE_LOCAL };
enum scheduler { SCHEDULER_MAGLEV, SCHEDULER_ROUND_ROBIN, SCHEDULER_PER_PACKET };

struct endpoint {
	struct address address;
	/* The port, protocol << 16 and ipv6 << 24. */
	__u32 selector;
	/* 0 marks a free place in the table. The fields below are for ROLE_SERVICE. */
	__u8 roles;
	__u8 mode;
	__u8 scheduler;
	__u8 passes_when_down;
	__u32 ring_start;
	/* 0 while no backend takes new flows. */
	__u32 ring_size;
	__u32 timeout;
	/* Its own index in the table. */
	__u32 place;
	/* Its established flows may take the express lane. */
	__u32 express;
	__u32 unused[3];
	__u64 turn;
};

enum route {
	/* Back out of this interface. */
	ROUTE_TRANSMIT,
	ROUTE_REDIRECT,
	/* By way of the TC companion: the neighbour is unresolved, or the device takes no XDP frames. */
	ROUTE_KERNEL,
	/* The backend is this host. */
	ROUTE_LOCAL,
	ROUTE_NONE,
};

enum standing { STANDING_ACTIVE, STANDING_DRAINING, STANDING_DOWN };

/* Destination, then source, as in an Ethernet header. */
struct macs {
	__u32 word[3];
};

/* Forwarding reads only the first 64 bytes, which are one cache line. */
struct backend {
	struct macs macs;
	/* When to ask the routing table again, in seconds of the monotonic clock. */
	__u32 refresh_at;
	struct address address;
	/* Of the outer header, or of masqueraded packets. */
	struct address source;
	/* The bits of the source's last word that vary from flow to flow. */
	__be32 source_mask;
	/* The longest IP packet, before encapsulation, that fits the path. */
	__u16 longest;
	__be16 port;
	/* The service's place in the endpoint table. */
	__u32 service;
	__u8 route;
	__u8 standing;
	__u8 ipv6;
	__u8 masquerades;

	struct address gateway;
	__u32 ifindex;
	__u8 gateway_ipv6;
	/* The route to take once the neighbour is resolved. */
	__u8 resolved_route;
	/* Only user space reads the rest. */
	__u8 health;
	__u8 failure;
	__u32 probed_at;
	__u32 unused;
	/* A digest of the service and the backend, by which a replacement finds its slot again. */
	__u8 identity[32];
};

struct traffic {
	__u64 packets;
	__u64 bytes;
	__u64 flows;
};

enum event {
	DROP_NO_BACKEND,
	DROP_NO_ROUTE,
	DROP_FRAGMENT,
	DROP_MALFORMED,
	DROP_TOO_BIG,
	DROP_NO_PORT,
	DROP_NO_ROOM,
	DROP_UNKNOWN_FLOW,
	EVENT_TOO_BIG_REPLY = 16,
	EVENT_UNTRACKED,
	EVENT_VIA_KERNEL,
	EVENT_ICMP_ERROR,
	EVENT_CHECKSUM_FINISHED,
	EVENT_REPLY,
	EVENT_DECAPSULATED,
	EVENT_PASSED_WHILE_DOWN,
	EVENT_LIMIT = 32,
};

struct flow_bucket {
	__u64 ways[FLOW_WAYS];
};

struct ring_chunk {
	__u16 slots[RING_CHUNK];
};

struct translation {
	struct tuple to;
	__u32 expires;
	/* For replies: back to the neighbour from which the request came. */
	struct macs macs;
	/* For requests: the client has sent FIN or RST. */
	__u64 closing;
};

/* Only user space reads it. */
struct ledger {
	__u32 format;
	__u32 next_slot;
	__u8 secret[32];
	__u8 in_skb_mode;
};

#endif
