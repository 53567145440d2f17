import { native } from '@xdpchain/native';
import { Handle } from '../handle.js';

export const Family = { netlink: 16, packet: 17 } as const;
const SOCK_RAW = 3;

/** A non-blocking raw socket, in the network namespace in which it was made. */
export class RawSocket extends Handle {
  static create(family: number, protocol: number): RawSocket {
    return new RawSocket(native.socketCreate(family, SOCK_RAW, protocol));
  }

  /** Sends whole frames on an interface, and receives those of one EtherType (3 for all, 0 for none). */
  static packet(ifindex: number, etherType = 0): RawSocket {
    const address = Buffer.alloc(20);
    address.writeUInt16LE(Family.packet, 0);
    address.writeUInt16BE(etherType, 2);
    address.writeUInt32LE(ifindex, 4);
    return RawSocket.create(Family.packet, 0).bind(address);
  }

  /** Takes a `struct sockaddr`. The socket is closed if this fails. */
  bind(address: Uint8Array): this {
    try {
      native.socketBind(this.descriptor, address);
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** False if the socket's buffer is full. */
  send(message: Uint8Array, address?: Uint8Array): boolean {
    return native.socketSend(this.descriptor, message, address) >= 0;
  }

  /** Sends messages of one size, laid end to end, in one system call, and returns how many went. */
  sendMany(messages: Uint8Array, messageSize: number): number {
    return Math.max(0, native.socketSendMany(this.descriptor, messages, messageSize));
  }

  /** The size of the message that it put in `target`, or null if none is waiting. */
  receive(target: Uint8Array): number | null {
    const size = native.socketReceive(this.descriptor, target);
    return size < 0 ? null : size;
  }

  setOption(level: number, option: number, value: number): void {
    native.socketSetOption(this.descriptor, level, option, new Uint8Array(Int32Array.of(value).buffer));
  }

  /** Calls `listener` whenever a message is waiting, until the returned function is called. */
  onReadable(listener: () => void): () => void {
    const poller = new native.Poller(this.descriptor, listener);
    poller.start();
    return () => poller.close();
  }
}
