import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { openChain } from '@xdpchain/core';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';

const COMMAND = fileURLToPath(new URL('../bin/xdpchain.js', import.meta.url));
const program = (name, verdict) =>
  compileBpf(`#include <xdpchain/packet.h>\nSEC("xdp") int ${name}(struct xdp_md *ctx) { return ${verdict}; }`);

async function setUp(context) {
  const rig = createRig(context);
  const { host, peer } = rig.link();
  // Every frame is counted, so the peer must send no multicast reports.
  await peer.namespace.run('sh', ['-c', 'echo 1 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6']);
  const chain = await openChain('eth0', host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  await chain.load(program('first', 'XDP_PASS'), { priority: 1 });
  await chain.load(program('second', 'XDP_DROP'));
  const socket = await peer.namespace.udp(peer.ipv4);
  const send = (count) => {
    for (let sent = 0; sent < count; sent++) socket.send('x', 9, host.ipv4);
  };
  const start = async (...args) => {
    const top = host.namespace.startXdpchain(['top', '-i', '0.1', ...args]);
    await top.waitFor('ready');
    return top;
  };
  return { rig, namespace: host.namespace, chain, send, start };
}

/** A tmux of the test's own, which shows what a terminal would. */
function openTerminal(context, { rig, namespace }) {
  const tmux = (...args) =>
    execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(rig.directory, 'tmux'), ...args], { encoding: 'utf8' });
  const line = `LIBXDP_BPFFS=${rig.bpffs} "$0" "$1" top -i 0.1 --netns ${namespace.name}; echo "status $?"; sleep 60`;
  tmux('new-session', '-d', '-x', '90', '-y', '12', 'sh', '-c', line, process.execPath, COMMAND);
  let isOpen = true;
  const close = () => {
    if (isOpen) tmux('kill-server');
    isOpen = false;
  };
  context.onTestFinished(close);
  return { screen: () => tmux('capture-pane', '-p'), press: (key) => tmux('send-keys', key), close };
}

test("into a pipe, prints each member's rates, and leaves the chain as it was", async (context) => {
  const { chain, send, start } = await setUp(context);
  const before = chain.status().programs;
  const top = await start('eth0');
  send(20);
  await top.waitFor(/^\S+Z eth0 second .*XDP_DROP=[1-9].* bytes=[1-9]/m);
  const { code, stdout } = await top.stop('SIGINT');
  expect(code).toBe(0);
  expect(stdout).toMatch(/ eth0 first XDP_ABORTED=0 XDP_DROP=0 XDP_PASS=[1-9]/);
  expect(stdout).not.toContain('\x1b');
  expect(chain.status()).toMatchObject({ counters: false, programs: before });
});

test('counters that were on stay on, under the same program', async (context) => {
  const { chain, namespace } = await setUp(context);
  await chain.change({ counters: true });
  const before = chain.status();
  const { code, stdout } = await namespace.xdpchain(['top', '-i', '0.1', '-c', '2', '--json']);
  const readings = stdout.trim().split('\n').map(JSON.parse);
  expect([code, readings.length]).toEqual([0, 2]);
  const idle = { total: { packets: 0, bytes: 0 } };
  expect(readings[1].interfaces).toMatchObject([{ name: 'eth0', members: [{ name: 'first', ...idle }, idle] }]);
  expect(chain.status()).toEqual(before);
});

test('--passive changes nothing', async (context) => {
  const { chain, start } = await setUp(context);
  const before = chain.status();
  await (await start('--passive')).waitFor('eth0 # Counters are off.');
  expect(chain.status()).toEqual(before);
});

test('one top carries on when another leaves, and the last switches counters off', async (context) => {
  const { chain, start } = await setUp(context);
  const [first, second] = [await start(), await start()];
  await first.stop();
  await expect.poll(() => chain.status().counters).toBe(true);
  expect(await second.stop()).toMatchObject({ code: 0 });
  expect(chain.status().counters).toBe(false);
});

test('follows interfaces that get a chain or go', async (context) => {
  const { rig, namespace, start } = await setUp(context);
  const top = await start();
  rig.link({ host: namespace });
  await namespace.xdpchain(['load', 'eth1', program('late', 'XDP_PASS')]);
  await top.waitFor('eth1 late XDP_');
  namespace.ip('link delete eth0');
  namespace.ip('link delete eth1');
  await top.waitFor('No interface has an XDP program.');
  expect(await top.stop()).toMatchObject({ code: 0 });
});

test('a closed pipe ends it, and bad input never starts it', async (context) => {
  const { chain, namespace, start } = await setUp(context);
  const top = await start();
  top.child.stdout.destroy();
  expect(await top.done).toMatchObject({ code: 0 });
  expect(chain.status().counters).toBe(false);
  expect(await namespace.xdpchain(['top', '-i', '0'])).toMatchObject({ code: 2 });
  expect((await namespace.xdpchain(['top', 'eth9'])).stderr).toContain('INTERFACE_NOT_FOUND');
});

test('in a terminal, draws rates and a history until q, then gives the screen back', async (context) => {
  const made = await setUp(context);
  const { screen, press } = openTerminal(context, made);
  await expect.poll(screen).toMatch(/PACKETS\/S +PASS +DROP +TX +REDIR +ABORT +BIT\/S +HISTORY/);
  const underTraffic = () => {
    made.send(5);
    return screen();
  };
  await expect.poll(underTraffic).toMatch(/second +0 +[1-9]\S* +0 +0 +0 +[1-9]\S* +[▁-█]*█/);
  press('q');
  await expect.poll(screen).toMatch(/^[^\n]*ready[^\n]*\nstatus 0\n/);
  expect(made.chain.status().counters).toBe(false);
});

test('a terminal that closes leaves no counters on', async (context) => {
  const made = await setUp(context);
  const { screen, close } = openTerminal(context, made);
  await expect.poll(screen).toContain('HISTORY');
  expect(made.chain.status().counters).toBe(true);
  close();
  await expect.poll(() => made.chain.status().counters).toBe(false);
});
