import { openChain } from '@xdpchain/core';
import { onCpu } from '@xdpchain/core/bpf';
import bench from '@xdpchain/plugin-bench';
import { buildFrame, compileBpf } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { counted, hostWith, jsonLines, program, start } from './support.js';

/** The frame's first byte picks what happens. */
const provoker = (ifindex) =>
  compileBpf(
    program(`
      __u8 choice = 0;
      bpf_xdp_load_bytes(ctx, 0, &choice, 1);
      return choice == 2 ? bpf_redirect(${ifindex}, 0) : choice == 4 ? bpf_redirect(9999, 0) : choice == 6 ? XDP_ABORTED : XDP_DROP;`),
  );
const choose = (choice, payload = 18) => buildFrame({ dstMac: `0${choice}:00:00:00:00:01`, payload });

async function provoked(context) {
  const setting = hostWith(context, 2);
  const chain = await openChain('eth0', { ...setting.host.chainOptions, temporary: true });
  context.onTestFinished(() => chain.close());
  await chain.load(provoker(setting.links[1].host.ifindex));
  return { ...setting, chain };
}

test('redirects, errors by errno and exceptions are counted exactly, from one CPU as from all', async (context) => {
  const { host, far } = await provoked(context);
  const other = await provoked(context);
  const all = await start(host, `monitor -s --json --netns ${host.name}`);
  const words = ['-c', '0', ...all.child.spawnargs.slice(4).filter((word) => word !== '-s')];
  const errorsOnly = host.start('taskset', words);
  await errorsOnly.waitFor('ready');
  other.far[0].send(choose(6), 9);
  for (const cpu of [0, 1]) onCpu(cpu, () => far[0].send(choose(2), 10));
  await far[1].take(20);
  onCpu(1, () => far[0].send(choose(4), 7));
  far[0].send(choose(6), 3);
  host.ip('link set eth1 mtu 500');
  far[0].send(choose(2, 1000), 2);

  const summaries = [await all.summary(), jsonLines((await errorsOnly.stop()).stdout).at(-1)];
  expect(summaries.map(({ totals }) => totals.redirected)).toEqual([20, 0]);
  for (const summary of summaries) {
    expect(counted(summary, { from: 'eth0', to: 'eth1' }, 'packets')).toBe(20);
    expect(counted(summary, { counter: 'redirect_err', errno: 'EINVAL', cpu: 1 }, 'errors')).toBe(7);
    expect(counted(summary, { counter: 'redirect_err', errno: 'EMSGSIZE' }, 'errors')).toBe(2);
    expect(counted(summary, { action: 'XDP_ABORTED' }, 'errors')).toBe(3);
    expect(summary.totals.errors).toBe(12);
  }
});

test('without --netns it sees every namespace, and cpumap queues; terse output shows the errors', async (context) => {
  const { rig, far, chain } = await provoked(context);
  const running = await start(rig.namespace(), 'monitor -i 0.1');
  expect(running.stderr).toContain('NOTICE: Only tracking XDP redirect errors');
  far[0].send(choose(4));
  await running.waitFor(/^ {2}redirect_err +[\d,]+ error\/s.*^ {4}EINVAL total /ms);
  await chain.use(bench, { mode: 'redirect-cpu', cpus: [1] }, { priority: 1 });
  running.child.kill('SIGQUIT');
  await running.waitFor(/^ {2}devmap_xmit/m);
  far[0].send(choose(2));
  await running.waitFor(/^ {2}enqueue to cpu 1 .*^ {2}kthread total /ms);
  expect((await running.stop()).code).toBe(0);
});
