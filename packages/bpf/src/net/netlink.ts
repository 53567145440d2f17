import { isSystemError } from '../errors.js';
import { Family, RawSocket } from './socket.js';

export const NetlinkProtocol = { route: 0, generic: 16 } as const;
export const NetlinkFlag = { replace: 0x100, dump: 0x300, create: 0x400 } as const;

export interface NetlinkMessage {
  type: number;
  /** What follows the netlink header: the family's own header, then attributes. */
  body: Buffer;
}

const HEADER_BYTES = 16;
const REQUEST_WITH_ACK = 0x5;
const DUMP_INTERRUPTED = 0x10;
const [ERROR, DONE] = [2, 3];
const MOST_DUMP_ATTEMPTS = 10;
const aligned = (size: number) => (size + 3) & ~3;
const scratch = Buffer.allocUnsafeSlow(64 << 10);

/** A number is written as 32 bits, and a string with its NUL. */
export function encodeAttribute(type: number, value: Uint8Array | number | string): Buffer {
  let data = value;
  if (typeof data === 'number') data = new Uint8Array(Uint32Array.of(data).buffer);
  if (typeof data === 'string') data = Buffer.from(`${data}\0`);
  const bytes = Buffer.alloc(aligned(4 + data.length));
  bytes.writeUInt16LE(4 + data.length, 0);
  bytes.writeUInt16LE(type, 2);
  bytes.set(data, 4);
  return bytes;
}

export function parseAttributes(bytes: Buffer | undefined, start = 0): Map<number, Buffer> {
  const attributes = new Map<number, Buffer>();
  for (let offset = start; bytes && offset + 4 <= bytes.length; ) {
    const size = Math.max(4, bytes.readUInt16LE(offset));
    attributes.set(bytes.readUInt16LE(offset + 2) & 0x3fff, bytes.subarray(offset + 4, offset + size));
    offset += aligned(size);
  }
  return attributes;
}

export const attributeText = (bytes: Buffer | undefined): string | undefined => bytes?.toString().replace(/\0.*/s, '');

function* waitingMessages(socket: RawSocket): Generator<NetlinkMessage & { flags: number }> {
  for (let size = socket.receive(scratch); size !== null; size = socket.receive(scratch)) {
    const bytes = Buffer.from(scratch.subarray(0, size));
    for (let offset = 0; offset + HEADER_BYTES <= size; ) {
      const length = Math.max(HEADER_BYTES, bytes.readUInt32LE(offset));
      const body = bytes.subarray(offset + HEADER_BYTES, offset + length);
      yield { type: bytes.readUInt16LE(offset + 4), flags: bytes.readUInt16LE(offset + 6), body };
      offset += aligned(length);
    }
  }
}

function failure(errno: number): Error {
  const code = process.getBuiltinModule('node:util').getSystemErrorName(-errno);
  return Object.assign(new Error(`netlink: ${code}`), { code, errno, syscall: 'netlink', log: '' });
}

/** Sends one request in the calling thread's namespace, and returns the replies. The kernel answers at once. */
export function netlinkRequest(protocol: number, type: number, flags: number, ...body: Uint8Array[]): NetlinkMessage[] {
  const request = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...body]);
  request.writeUInt32LE(request.length, 0);
  request.writeUInt16LE(type, 4);
  request.writeUInt16LE(flags | REQUEST_WITH_ACK, 6);
  const socket = RawSocket.create(Family.netlink, protocol);
  try {
    for (let attempt = 1; ; attempt++) {
      socket.send(request);
      const replies = [...waitingMessages(socket)];
      const errno = -(replies.find((reply) => reply.type === ERROR || reply.type === DONE)?.body.readInt32LE(0) ?? 0);
      if (errno > 0) throw failure(errno);
      if (attempt < MOST_DUMP_ATTEMPTS && replies.some((reply) => reply.flags & DUMP_INTERRUPTED)) continue;
      return replies.filter((reply) => reply.type > DONE);
    }
  } finally {
    socket.close();
  }
}

/**
 * Hears the kernel's route-netlink `groups` (a mask of `RTMGRP_*`) in the calling thread's namespace, until the returned
 * function is called. The listener gets null when messages were lost.
 */
export function netlinkSubscribe(groups: number, listener: (messages: NetlinkMessage[] | null) => void): () => void {
  const address = Buffer.alloc(12);
  address.writeUInt16LE(Family.netlink, 0);
  address.writeUInt32LE(groups, 8);
  const socket = RawSocket.create(Family.netlink, NetlinkProtocol.route).bind(address);
  const stop = socket.onReadable(() => {
    let messages: NetlinkMessage[] | null = null;
    try {
      messages = [...waitingMessages(socket)];
    } catch (error) {
      if (!isSystemError(error, 'ENOBUFS')) throw error;
    }
    listener(messages);
  });
  return () => {
    stop();
    socket.close();
  };
}
