import { execFileSync } from 'node:child_process';
import { openChain, openSandbox } from '@xdpchain/core';
import { Namespace, RawSocket } from '@xdpchain/core/bpf';
import { compileBpf, createRig } from '@xdpchain/testing';

const MEMBERS = new URL('members.bpf.c', import.meta.url);

/** Adds a function of members.bpf.c to a chain. */
export const addMember = (chain, program, settings) => chain.load(compileBpf(MEMBERS), { program, ...settings });

/** A sandbox in which `guard` drops UDP to port 53. */
export async function guardedSandbox(context) {
  const sandbox = await openSandbox();
  context.onTestFinished(() => sandbox.close());
  await addMember(sandbox, 'guard');
  return sandbox;
}

/** Returns a function that sends a frame, some number of times, from one end of a link. */
export function senderAt(context, { namespace, ifindex }) {
  const opened = Namespace.open(namespace.name);
  const socket = opened.run(() => RawSocket.packet(ifindex));
  opened.close();
  context.onTestFinished(() => socket.close());
  return (frame, times = 1) => {
    for (let sent = 0; sent < times; ) if (socket.send(frame)) sent++;
  };
}

/** A silent veth pair. With `guarded`, its host end runs `guard`. */
export async function createLink(context, { guarded = true, ...options } = {}) {
  const rig = createRig(context);
  const { host, peer } = rig.link({ addresses: false, ...options });
  const chain = await openChain(host.name, host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  if (guarded) await addMember(chain, 'guard');
  return {
    rig,
    host,
    peer,
    chain,
    send: senderAt(context, peer),
    memberNames: () => chain.status().programs.map(({ name }) => name),
    /** Starts `xdpchain logger <command> eth0 ...` and waits until it is attached. */
    async start(command, ...args) {
      const running = host.namespace.startXdpchain(['logger', command, host.name, ...args]);
      await running.waitFor('ready');
      return running;
    },
  };
}

/** The events that are in the ring now, and the summary. */
export async function drain(logger) {
  const stream = logger.events({ signal: AbortSignal.abort() });
  const events = [];
  for await (const event of stream) events.push(event);
  return { events, summary: stream.summary() };
}

export const lines = (text) => text.split('\n').filter(Boolean);
export const jsonLines = (text) => lines(text).map((line) => JSON.parse(line));

const QUIETLY = { encoding: 'utf8', stdio: 'pipe', maxBuffer: 2 ** 28 };

export const tcpdump = (file, ...args) => lines(execFileSync('tcpdump', ['-nn', '-r', file, ...args], QUIETLY));

export function tshark(file, ...fields) {
  const args = ['-n', '-r', file, '-T', 'fields', ...fields.flatMap((field) => ['-e', field])];
  return lines(execFileSync('tshark', args, QUIETLY)).map((line) => line.split('\t'));
}

/** The numbers in a command's summary line. */
export function summaryIn(text) {
  const [, ...numbers] = /(\d+) delivered \+ (\d+) lost \+ (\d+) suppressed = (\d+) matched/.exec(text);
  const [delivered, lost, suppressed, matched] = numbers.map(Number);
  return { delivered, lost, suppressed, matched };
}
