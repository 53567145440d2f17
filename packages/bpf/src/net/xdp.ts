/** Call these inside `Namespace.run()`. */
import { native } from '@xdpchain/native';
import { unless } from '../errors.js';
import { Link, type Program } from '../program.js';
import type { XdpMode } from './interfaces.js';

const MODE_FLAGS = { unspecified: 0, skb: 2, native: 4, hw: 8 };
const [ONLY_IF_EMPTY, REPLACE] = [1, 16];

/** Puts `next` in the place of `expected`, atomically; null is none. Fails with EEXIST or EBUSY if another is there. */
export function swapXdp(
  ifindex: number,
  mode: XdpMode | 'unspecified',
  expected: Program | null,
  next: Program | null,
): Promise<void> {
  const flags = MODE_FLAGS[mode] | (expected ? REPLACE : ONLY_IF_EMPTY);
  return native.xdpAttach(ifindex, next?.descriptor ?? null, flags, expected?.descriptor ?? null);
}

/** The BPF link that holds a program on an interface, if it was attached that way. Netlink can't displace it. */
export function findXdpLink(ifindex: number, programId: number): Link | undefined {
  for (let id = native.linkNextId(0); id !== 0; id = native.linkNextId(id)) {
    const descriptor = unless(['ENOENT', 'EAGAIN'], () => native.linkById(id));
    const info = descriptor && native.linkInfo(descriptor);
    if (descriptor && info?.xdpIfindex === ifindex && info.programId === programId) return new Link(descriptor);
    descriptor?.close();
  }
  return undefined;
}

export function detachLink(link: Link): void {
  native.linkDetach(link.descriptor);
}
