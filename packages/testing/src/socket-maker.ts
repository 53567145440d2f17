/** A process inside a namespace that makes sockets there and hands them to its parent. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer, isIPv6 } from 'node:net';

export interface SocketRequest {
  id: number;
  kind: 'udp' | 'listen' | 'connect';
  address: string;
  port: number;
  localAddress?: string;
  localPort?: number;
  timeout?: number;
}

/** A request's first reply carries the socket; its last says that this process has let go of it, or has failed. */
export interface SocketReply {
  id: number;
  last: boolean;
  error?: { message: string; code?: string };
}

async function makeSocket({ kind, address, port, localAddress, localPort, timeout }: SocketRequest) {
  if (kind === 'connect') {
    // Paused, so that what the server says first is left for the parent to read.
    const socket = connect({ host: address, port, localAddress, localPort }).pause();
    const expire = () => socket.destroy(Object.assign(new Error('connect timed out'), { code: 'ETIMEDOUT' }));
    const timer = timeout === undefined ? undefined : setTimeout(expire, timeout);
    await once(socket, 'connect').finally(() => clearTimeout(timer));
    return socket;
  }
  const socket =
    kind === 'udp'
      ? createSocket(isIPv6(address) ? 'udp6' : 'udp4').bind(port, address)
      : createServer().listen(port, address);
  await once(socket, 'listening');
  return socket;
}

process.on('disconnect', () => process.exit());
process.on('message', async (request: SocketRequest) => {
  const finish = (error?: SocketReply['error']) => process.send?.({ id: request.id, last: true, error });
  try {
    const socket = await makeSocket(request);
    process.send?.({ id: request.id, last: false }, socket, undefined, () => {
      if ('close' in socket) socket.close();
      finish();
    });
  } catch (error) {
    const { message, code } = error as NodeJS.ErrnoException;
    finish({ message, code });
  }
});
