/** What happens when a table, or the room before a frame, runs out. */
import { onCpu } from '@xdpchain/core/bpf';
import { buildFrame, compileBpf } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { backendsAt, cpuFor, range, sandboxed, service, VIP } from './support.js';

const request = (src, sport) => buildFrame({ src, sport, dst: VIP[4], dport: 443, proto: 'udp', payload: 22 });

/** Moves a frame of 64 bytes to the very start of its buffer. */
const SQUEEZE = `
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
SEC("xdp") int squeeze(struct xdp_md *ctx)
{
	char frame[64];

	if (bpf_xdp_load_bytes(ctx, 0, frame, sizeof(frame)))
		return XDP_ABORTED;
	for (int step = 256; step; step /= 2)
		bpf_xdp_adjust_head(ctx, -step);
	if (bpf_xdp_store_bytes(ctx, 0, frame, sizeof(frame)))
		return XDP_ABORTED;
	return bpf_xdp_adjust_tail(ctx, sizeof(frame) - bpf_xdp_get_buff_len(ctx)) ? XDP_ABORTED : XDP_PASS;
}
char _license[] SEC("license") = "Dual MIT/GPL";`;

test('a frame with no room for the outer header is dropped under its counter', async (context) => {
  const { sandbox, api, backendOf } = await sandboxed(context, [service({ proto: 'udp', backends: backendsAt(1) })]);
  const [known, fresh] = [request('198.51.100.7', 1), request('198.51.100.7', 2)];
  expect(backendOf(known)).toBe('203.0.113.1');
  await sandbox.load(compileBpf(SQUEEZE), { priority: 0 });
  expect([known, fresh].map(backendOf)).toEqual(['XDP_DROP', 'XDP_DROP']);
  expect(api.status().drops.noRoom).toBe(2);
});

test('a flood of nat flows is all served, in bounded memory, and a busy flow keeps its port', async (context) => {
  const nat = service({ proto: 'udp', mode: 'nat', masquerade: true, backends: backendsAt(1) });
  const { sandbox, run } = await sandboxed(context, { natFlows: 1024, services: [nat] });

  /** Sends a request and its reply, checks that the reply finds the client, and gives the port that the backend saw. */
  const exchange = (src, sport) => {
    const [question, ends] = [request(src, sport), { src: '203.0.113.1', sport: 443, dst: nat.source }];
    const port = run(question).frame.readUInt16BE(34);
    const { verdict, frame } = run(buildFrame({ ...ends, dport: port, proto: 'udp' }));
    expect([verdict, frame.subarray(30, 34).join('.'), frame.readUInt16BE(36)]).toEqual(['XDP_TX', src, sport]);
    return port;
  };

  const busyPorts = new Set();
  // Across CPUs the kernel's order of eviction is only approximate.
  onCpu(cpuFor(0), () => {
    for (const flow of range(8192)) {
      if (flow % 16 === 0) busyPorts.add(exchange('198.51.100.7', 4000));
      exchange(`198.18.${flow >> 8}.${flow & 255}`, 5000);
    }
  });
  expect(busyPorts.size).toBe(1);
  const translations = sandbox.openMap('balancer', 'translations');
  context.onTestFinished(() => translations.close());
  expect([...translations.entries()].length).toBeLessThanOrEqual(2 * 1024);
  exchange('198.18.0.0', 5000);
});
