/* SPDX-License-Identifier: (MIT OR GPL-2.0-only) */
/* Counts the kernel's XDP tracepoints. src/monitor/tracepoints.ts reads the maps. */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

#define MAX_DEVICES 33
#define MAX_EVENT_KINDS 1024

/* Only the fields that are read; libbpf finds their offsets in the running kernel. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common {
	unsigned int inum;
};
struct net {
	struct ns_common ns;
};
typedef struct {
	struct net *net;
} possible_net_t;
struct net_device {
	int ifindex;
	possible_net_t nd_net;
};
struct xdp_cpumap_stats {
	unsigned int redirect, pass, drop;
};
#pragma clang attribute pop

/* Each filter is off while it is 0. Interface indexes repeat across namespaces, so those two go together. */
const volatile __u32 only_namespace = 0;
const volatile __u32 device_count = 0;
const volatile __u32 devices[MAX_DEVICES] = {};
const volatile __u32 only_cpumap = 0;

/* All tables have this value, so that one reader serves them. */
struct tally {
	__u64 packets, drops, errors, events;
};

enum fixed_tally { REDIRECT, KTHREAD, REMOTE_VERDICTS, OVERFLOW, FIXED_TALLIES };
enum event_kind { REDIRECT_ERROR, EXCEPTION, DEVMAP_XMIT, TX_ERROR };

struct event_key {
	__u32 kind;
	/* An errno, or an exception's action. */
	__u32 code;
	__u32 namespace, from, to;
};

/* Events that come with every packet have arrays; the rest share a hash. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, FIXED_TALLIES);
	__type(key, __u32);
	__type(value, struct tally);
} tallies SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct tally);
} enqueued SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_HASH);
	__uint(max_entries, MAX_EVENT_KINDS);
	__type(key, struct event_key);
	__type(value, struct tally);
} events SEC(".maps");

static __always_inline __u32 namespace_of(const struct net_device *device)
{
	return device->nd_net.net->ns.inum;
}

static __always_inline int watches(const struct net_device *device)
{
	if (only_namespace && namespace_of(device) != only_namespace)
		return 0;
	__u32 ifindex = device->ifindex;

	for (__u32 i = 0; i < device_count && i < MAX_DEVICES; i++)
		if (devices[i] == ifindex)
			return 1;
	return !device_count;
}

static __always_inline int add(struct tally *tally, __u64 packets, __u64 drops, __u64 errors)
{
	if (tally) {
		tally->packets += packets;
		tally->drops += drops;
		tally->errors += errors;
		tally->events++;
	}
	return 0;
}

static __always_inline struct tally *fixed(__u32 key)
{
	return bpf_map_lookup_elem(&tallies, &key);
}

static __always_inline struct tally *event(struct event_key key)
{
	struct tally *tally = bpf_map_lookup_elem(&events, &key);

	if (tally)
		return tally;
	bpf_map_update_elem(&events, &key, &(struct tally){}, BPF_NOEXIST);
	return bpf_map_lookup_elem(&events, &key) ?: fixed(OVERFLOW);
}

static __always_inline __u32 errno_of(int error)
{
	return error < 0 ? -error : error;
}

SEC("tp_btf/xdp_redirect")
int BPF_PROG(on_xdp_redirect, const struct net_device *device)
{
	struct tally *tally;

	if (watches(device) && (tally = fixed(REDIRECT)))
		tally->packets++;
	return 0;
}

SEC("tp_btf/xdp_redirect_err")
int BPF_PROG(on_xdp_redirect_err, const struct net_device *device, const void *program, const void *target, int error)
{
	return watches(device) ? add(event((struct event_key){ REDIRECT_ERROR, errno_of(error) }), 0, 0, 1) : 0;
}

SEC("tp_btf/xdp_exception")
int BPF_PROG(on_xdp_exception, const struct net_device *device, const void *program, __u32 action)
{
	if (action > XDP_REDIRECT)
		action = XDP_REDIRECT + 1;
	return watches(device) ? add(event((struct event_key){ EXCEPTION, action }), 0, 0, 1) : 0;
}

SEC("tp_btf/xdp_cpumap_enqueue")
int BPF_PROG(on_xdp_cpumap_enqueue, __u32 map_id, __u32 processed, __u32 drops, __u32 to_cpu)
{
	__u32 key = to_cpu;

	if (only_cpumap && map_id != only_cpumap)
		return 0;
	return add(bpf_map_lookup_elem(&enqueued, &key), processed, drops, 0);
}

SEC("tp_btf/xdp_cpumap_kthread")
int BPF_PROG(on_xdp_cpumap_kthread, __u32 map_id, __u32 processed, __u32 drops, int slept,
	     const struct xdp_cpumap_stats *remote)
{
	if (only_cpumap && map_id != only_cpumap)
		return 0;
	/* The third counter holds sleeps here, and redirects below. */
	add(fixed(KTHREAD), processed, drops, slept != 0);
	return add(fixed(REMOTE_VERDICTS), remote->pass, remote->drop, remote->redirect);
}

SEC("tp_btf/xdp_devmap_xmit")
int BPF_PROG(on_xdp_devmap_xmit, const struct net_device *from, const struct net_device *to, int sent, int drops,
	     int error)
{
	if (!watches(to) || !watches(from))
		return 0;
	struct event_key key = { DEVMAP_XMIT, errno_of(error), namespace_of(to), from->ifindex, to->ifindex };

	return add(event(key), sent, drops > 0 ? drops : 0, error || drops < 0);
}

/* The only place where veth reports XDP_TX frames that its peer did not take. */
SEC("tp_btf/xdp_bulk_tx")
int BPF_PROG(on_xdp_bulk_tx, const struct net_device *device, int sent, int drops, int error)
{
	if (drops <= 0 || !watches(device))
		return 0;
	return add(event((struct event_key){ TX_ERROR, errno_of(error) }), 0, drops, 0);
}

char _license[] SEC("license") = "Dual MIT/GPL";
