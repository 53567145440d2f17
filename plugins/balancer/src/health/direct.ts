/** Probes of a backend's own address, through the host's sockets. */
import { createSocket } from 'node:dgram';
import { request } from 'node:http';
import { connect, type Socket } from 'node:net';
import type { Namespace } from '@xdpchain/core/bpf';
import { isIPv6 } from '../address.js';
import type { Health } from '../options.js';
import type { Failure } from '../records.js';

export type Outcome = Failure | 'ok';

export interface Destination {
  namespace: Namespace;
  address: string;
  port: number;
}

/** These say that this host is short of something, and nothing about the backend. */
const OWN_FAULTS = ['EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS', 'EADDRINUSE'];

export const udpRequest = (health: Health): Buffer => Buffer.from(health.send ?? '\n');
export const judgeUdpReply = (health: Health, reply: Buffer): Outcome =>
  reply.includes(health.expect ?? '') ? 'ok' : 'answer';

/** `start` returns how to clean up, which happens at the first outcome or after `seconds`. */
export function attempt(
  seconds: number,
  start: (settle: (outcome: Outcome | Error) => void) => () => void,
): Promise<Outcome> {
  let timer: NodeJS.Timeout | undefined;
  let cleanUp: (() => void) | undefined;
  return new Promise<Outcome>((resolve, reject) => {
    // After a stall of the event loop, an answer that is already waiting must be read first.
    timer = setTimeout(() => setImmediate(resolve, 'timeout'), seconds * 1000);
    cleanUp = start((outcome) => {
      if (typeof outcome === 'string') return resolve(outcome);
      const { code = '' } = outcome as NodeJS.ErrnoException;
      if (OWN_FAULTS.includes(code)) return reject(outcome);
      if (code === 'ECONNREFUSED') return resolve('refused');
      resolve(/UNREACH|EADDRNOTAVAIL/.test(code) ? 'unreachable' : 'answer');
    });
  }).finally(() => {
    clearTimeout(timer);
    cleanUp?.();
  });
}

/**
 * Given an address, Node.js makes the socket a tick later, outside the namespace. Given a name, it does so within the
 * lookup's callback.
 */
function connectInside({ namespace, address, port }: Destination): Socket {
  return connect({
    host: 'backend.invalid',
    port,
    autoSelectFamily: false,
    lookup: (_name, _options, done) => namespace.run(() => done(null, address, isIPv6(address) ? 6 : 4)),
  });
}

export function probeTcp(destination: Destination, { timeout }: Health): Promise<Outcome> {
  return attempt(timeout, (settle) => {
    const socket = connectInside(destination)
      .on('connect', () => settle('ok'))
      .on('error', settle);
    return () => socket.destroy();
  });
}

export function probeHttp(destination: Destination, health: Health, host: string): Promise<Outcome> {
  const isGood = (status = 0) => (health.status ? status === health.status : status >= 200 && status < 400);
  return attempt(health.timeout, (settle) => {
    const socket = connectInside(destination).on('error', settle);
    const headers = { host: health.host ?? host, 'user-agent': 'xdpchain-balancer', connection: 'close' };
    request({ createConnection: () => socket, path: health.path ?? '/', headers })
      .on('response', (response) => settle(isGood(response.on('error', settle).statusCode) ? 'ok' : 'answer'))
      .on('error', settle)
      .end();
    return () => socket.destroy();
  });
}

export function probeUdp({ namespace, address, port }: Destination, health: Health): Promise<Outcome> {
  const ipv6 = isIPv6(address);
  return attempt(health.timeout, (settle) => {
    // A lookup that answers at once has the socket made inside `run()`.
    const socket = createSocket({
      type: ipv6 ? 'udp6' : 'udp4',
      lookup: (name, _, done) => done(null, name, ipv6 ? 6 : 4),
    })
      .on('message', (reply) => settle(judgeUdpReply(health, reply)))
      .on('error', settle);
    const send = (error?: Error) => (error ? settle(error) : socket.send(udpRequest(health)));
    socket.once('listening', () => socket.connect(port, address, send));
    namespace.run(() => socket.bind({ address: ipv6 ? '::' : '0.0.0.0', exclusive: true }));
    return () => socket.close();
  });
}
