/**
 * Probes of the VIP on one backend, sent as the balancer sends a client's packets. They go through packet sockets,
 * because the host's own stack would route the VIP elsewhere, and may refuse an answer from it.
 */
import { randomInt } from 'node:crypto';
import { BpfObject, type Namespace, RawSocket } from '@xdpchain/core/bpf';
import { addressBytes, splitPrefix } from '../address.js';
import type { Hop, Hops } from '../hops.js';
import { addressOf, type Backend, type Health, type Service } from '../options.js';
import { PROTOCOL } from '../records.js';
import { attempt, judgeUdpReply, type Outcome, udpRequest } from './direct.js';
import { type Path, parseReply, type Reply, TCP_FLAG, tcpFrame, udpFrame } from './frames.js';

/** Above the ports that Linux gives to connections. */
const FIRST_PORT = 61_000;
const PORT_COUNT = 0x10000 - FIRST_PORT;
const ETHER_TYPES = [0x0800, 0x86dd];
const [SOL_SOCKET, SO_RCVBUFFORCE, SO_ATTACH_BPF] = [1, 33, 50];
const [AF_PACKET, ANY_INTERFACE] = [17, 0];

export interface ForwardingPath extends Path {
  ifindex: number;
}

/** Undefined if there is no such path, or this host has no address to which the VIP could answer. */
export function pathTo(hops: Hops, service: Service, backend: Backend, hop: Hop): ForwardingPath | undefined {
  const { mac, device, source } = hop;
  if ((service.mode !== 'ipip' && service.mode !== 'l2') || !mac || !device.mac || hop.route === 'none')
    return undefined;
  const address = addressOf(service, backend);
  const client = hops.addressOn(device, service.vip, address, service.vip) ?? hops.ownAddress(service.vip, service.vip);
  if (!client || client === service.vip) return undefined;
  const tunnel = source ? { source: splitPrefix(source).address, backend: address } : undefined;
  return { client, vip: service.vip, tunnel, ownMac: device.mac, nextHop: mac, ifindex: device.index };
}

export class PathProber {
  readonly #sockets: RawSocket[] = [];
  readonly #stops: (() => void)[] = [];
  readonly #waiting = new Map<number, (reply: Reply) => void>();
  readonly #received = Buffer.alloc(0x10000);
  #turn = randomInt(PORT_COUNT);

  static async open(namespace: Namespace): Promise<PathProber> {
    const object = BpfObject.open(new URL('../probe.bpf.o', import.meta.url));
    using filter = await object.load({ constants: { first_port: FIRST_PORT } });
    const prober = new PathProber();
    try {
      for (const etherType of ETHER_TYPES) {
        const socket = namespace.run(() => RawSocket.packet(ANY_INTERFACE, etherType));
        prober.#sockets.push(socket);
        socket.setOption(SOL_SOCKET, SO_ATTACH_BPF, filter.program('balancer_probe').fd);
        socket.setOption(SOL_SOCKET, SO_RCVBUFFORCE, 2 << 20);
        prober.#stops.push(socket.onReadable(() => prober.#read(socket)));
      }
    } catch (error) {
      prober.close();
      throw error;
    }
    return prober;
  }

  /** Sends a SYN, and resets the connection if it is accepted. */
  tcp(path: ForwardingPath, port: number, seconds: number): Promise<Outcome> {
    const sequence = randomInt(2 ** 32 - 1);
    return this.#exchange(path, port, PROTOCOL.tcp, seconds, {
      request: (from) => tcpFrame(path, from, port, sequence, TCP_FLAG.syn),
      judge: ({ segment, destinationPort }) => {
        if (segment.readUInt32BE(8) !== sequence + 1) return undefined;
        if (segment.readUInt8(13) & TCP_FLAG.reset) return 'refused';
        this.#send(path, tcpFrame(path, destinationPort, port, sequence + 1, TCP_FLAG.reset));
        return 'ok';
      },
    });
  }

  udp(path: ForwardingPath, port: number, health: Health): Promise<Outcome> {
    return this.#exchange(path, port, PROTOCOL.udp, health.timeout, {
      request: (from) => udpFrame(path, from, port, udpRequest(health)),
      judge: ({ segment }) => judgeUdpReply(health, segment.subarray(8)),
    });
  }

  close(): void {
    for (const stop of this.#stops.splice(0)) stop();
    for (const socket of this.#sockets.splice(0)) socket.close();
  }

  /** Every backend answers from the VIP, so each probe in flight has a port of its own. */
  #exchange(
    path: ForwardingPath,
    port: number,
    protocol: number,
    seconds: number,
    { request, judge }: { request(from: number): Buffer; judge(reply: Reply): Outcome | undefined },
  ): Promise<Outcome> {
    do this.#turn = (this.#turn + 1) % PORT_COUNT;
    while (this.#waiting.has(FIRST_PORT + this.#turn));
    const from = FIRST_PORT + this.#turn;
    const vip = addressBytes(path.vip);
    return attempt(seconds, (settle) => {
      this.#waiting.set(from, (reply) => {
        const isAnswer = reply.protocol === protocol && reply.sourcePort === port && reply.source.equals(vip);
        const outcome = isAnswer ? judge(reply) : undefined;
        if (outcome) settle(outcome);
      });
      if (!this.#send(path, request(from))) settle('unreachable');
      return () => this.#waiting.delete(from);
    });
  }

  #send({ ifindex }: ForwardingPath, frame: Buffer): boolean {
    const address = Buffer.alloc(20);
    address.writeUInt16LE(AF_PACKET, 0);
    frame.copy(address, 2, 12, 14);
    address.writeUInt32LE(ifindex, 4);
    try {
      return this.#sockets[0]?.send(frame, address) ?? false;
    } catch {
      // The interface is down, or has gone.
      return false;
    }
  }

  #read(socket: RawSocket): void {
    // Bounded, so that traffic to these ports can't hold the event loop.
    for (let count = 0; count < 1024; count++) {
      const size = socket.receive(this.#received);
      if (size === null) return;
      const reply = parseReply(this.#received.subarray(0, size));
      if (reply) this.#waiting.get(reply.destinationPort)?.(reply);
    }
  }
}
