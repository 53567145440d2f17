import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Namespace, RawSocket } from '@xdpchain/core/bpf';
import { createRig } from '@xdpchain/testing';
import { expect } from 'vitest';

const ALL_ETHERTYPES = 3;
const [SOL_SOCKET, SO_RCVBUFFORCE] = [1, 33];
const [SOL_PACKET, PACKET_FANOUT, FANOUT_BY_CPU] = [263, 18, 2];
const COMMAND = fileURLToPath(new URL('../../../packages/cli/bin/xdpchain.js', import.meta.url));

/** A packet socket on one end of a link: the sender, and the witness. */
export function tap(context, end) {
  const namespace = Namespace.open(end.namespace.name);
  const socket = namespace.run(() => RawSocket.packet(end.ifindex, ALL_ETHERTYPES));
  namespace.close();
  socket.setOption(SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20);
  context.onTestFinished(() => socket.close());
  const buffer = Buffer.alloc(1 << 14);
  const frames = [];
  const heard = () => {
    for (let size = socket.receive(buffer); size !== null; size = socket.receive(buffer)) {
      frames.push(Buffer.from(buffer.subarray(0, size)));
    }
    return frames;
  };
  return {
    socket,
    heard,
    send(frame, count = 1) {
      for (let sent = 0; sent < count; sent++) expect(socket.send(frame)).toBe(true);
    },
    /** Waits for exactly this many frames, and takes them. */
    async take(count) {
      await expect.poll(() => heard().length).toBe(count);
      return frames.splice(0);
    },
  };
}

/** Taps that the kernel fills by the CPU on which the stack got each frame: 0, and 1. */
export function tapsByCpu(context, end) {
  const taps = [tap(context, end), tap(context, end)];
  for (const { socket } of taps) socket.setOption(SOL_PACKET, PACKET_FANOUT, 1 | (FANOUT_BY_CPU << 16));
  return taps;
}

/** A host with silent links eth0, eth1 and so on, each with a tap at its far end. */
export function hostWith(context, count, options = {}) {
  const rig = createRig(context);
  const host = rig.namespace();
  const links = Array.from({ length: count }, () => rig.link({ host, addresses: false, ...options }));
  return { rig, host, links, far: links.map(({ peer }) => tap(context, peer)) };
}

export const macsOf = (frame) => {
  const [to, from] = [0, 6].map((at) => frame.toString('hex', at, at + 6).replace(/..\B/g, '$&:'));
  return `${from} > ${to}`;
};

export const jsonLines = (text) =>
  text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

/** Starts a foreground command. `summary()` stops it, and gives its last line of JSON. */
export async function start(namespace, words) {
  const running = namespace.startXdpchain(words.split(' '));
  await running.waitFor('ready:');
  running.summary = async () => {
    const { code, stdout, stderr } = await running.stop('SIGINT');
    expect(code, stderr).toBe(0);
    return jsonLines(stdout).at(-1);
  };
  return running;
}

/** A quantity of a summary's counts that have these labels. */
export const counted = ({ counts }, labels, quantity) =>
  counts
    .filter((count) => Object.entries(labels).every(([label, value]) => count[label] === value))
    .reduce((total, count) => total + count[quantity], 0);

/** For commands that touch no interface. */
export function xdpchain(...args) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [COMMAND, ...args], { encoding: 'utf8' });
  return { code: status, stdout, stderr };
}

export const program = (body, declarations = '') => `
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
${declarations}
SEC("xdp") int subject(struct xdp_md *ctx) { ${body} }
char _license[] SEC("license") = "Dual MIT/GPL";
`;
