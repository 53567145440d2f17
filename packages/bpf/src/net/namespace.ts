import { type Descriptor, native } from '@xdpchain/native';
import { isSystemError, XdpchainError } from '../errors.js';
import { findInterface, listInterfaces, type NetworkInterface, parseInterface } from './interfaces.js';
import { NetlinkProtocol, netlinkSubscribe } from './netlink.js';
import { Family, RawSocket } from './socket.js';

const LINK_EVENTS = 1;
const [SOL_SOCKET, SO_NETNS_COOKIE] = [1, 71];

/** A network namespace. An open one stays alive even if it is deleted. */
export class Namespace implements Disposable {
  readonly #descriptor: Descriptor | null;
  #cookie: bigint | undefined;

  /** A name under /run/netns or a path; the process's own namespace if there is neither. */
  static open(name?: string): Namespace {
    if (name === undefined) return new Namespace(null, null);
    const path = name.includes('/') ? name : `/run/netns/${name}`;
    let namespace: Namespace | undefined;
    try {
      namespace = new Namespace(native.openReadOnly(path), name);
      return namespace.run(() => namespace as Namespace);
    } catch (cause) {
      namespace?.close();
      if (!isSystemError(cause, 'ENOENT', 'EINVAL', 'ENOTDIR', 'ENAMETOOLONG')) throw cause;
      const message = `There is no network namespace "${name}"; "ip netns list" shows the names.`;
      throw new XdpchainError('NAMESPACE_NOT_FOUND', message, { cause });
    }
  }

  private constructor(
    descriptor: Descriptor | null,
    /** Null for the process's own. */
    readonly name: string | null,
  ) {
    this.#descriptor = descriptor;
  }

  /** Unique until the machine restarts, unlike a namespace's inode number. */
  get cookie(): bigint {
    if (this.#cookie !== undefined) return this.#cookie;
    const socket = this.run(() => RawSocket.create(Family.netlink, NetlinkProtocol.route));
    try {
      const value = Buffer.alloc(8);
      native.socketGetOption(socket.descriptor, SOL_SOCKET, SO_NETNS_COOKIE, value);
      this.#cookie = value.readBigUInt64LE(0);
      return this.#cookie;
    } finally {
      socket.close();
    }
  }

  /**
   * Runs the synchronous part of `work` inside the namespace. Sockets that it creates stay there, as do background calls
   * of this package that it starts. What follows an `await` is outside again.
   */
  run<Result>(work: () => Result): Result {
    return this.#descriptor ? native.runInNamespace(this.#descriptor, work) : work();
  }

  interfaces(): NetworkInterface[] {
    return this.run(listInterfaces);
  }

  findInterface(nameOrIndex: string | number): NetworkInterface | undefined {
    return this.run(() => findInterface(nameOrIndex));
  }

  interface(nameOrIndex: string | number): NetworkInterface {
    const found = this.findInterface(nameOrIndex);
    if (found) return found;
    const where = this.name === null ? '' : ` in namespace ${this.name}`;
    const names = this.interfaces().map(({ name }) => name);
    const known = names.length > 8 ? `${names.slice(0, 8).join(', ')} and ${names.length - 8} more` : names.join(', ');
    throw new XdpchainError('INTERFACE_NOT_FOUND', `There is no interface "${nameOrIndex}"${where} (found: ${known}).`);
  }

  /** A veth's other end, in whichever namespace it is. */
  peerOf({ peer }: NetworkInterface): NetworkInterface | undefined {
    return peer ? this.run(() => findInterface(peer.index, peer.namespaceId)) : undefined;
  }

  /**
   * Hears of interfaces that appear, change or go, until the returned function is called. The listener gets null when
   * events were lost. The kernel reports a change of XDP program only on an interface that is up.
   */
  watchInterfaces(listener: (changed: NetworkInterface[] | null) => void): () => void {
    return this.run(() =>
      netlinkSubscribe(LINK_EVENTS, (messages) => listener(messages?.map(({ body }) => parseInterface(body)) ?? null)),
    );
  }

  close(): void {
    this.#descriptor?.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
