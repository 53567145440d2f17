import { type Namespace, type NetworkInterface, type Program, swapXdp } from '@xdpchain/bpf';
import type { Log } from '../log.js';
import type { Mode } from '../model.js';

/** The place where a chain runs: an interface, or a sandbox that stands in for one. */
export interface ChainSite {
  readonly namespace: Namespace;
  readonly bpffs: string;
  readonly sandbox: boolean;
  readonly log: Log;
  /** The interface as it is now. */
  link(): NetworkInterface;
  /** Fails with EEXIST or EBUSY if `expected` is not what runs. */
  swap(link: NetworkInterface, mode: Mode, expected: Program | null, next: Program | null): Promise<void>;
}

export function interfaceSite(namespace: Namespace, name: string, bpffs: string, log: Log): ChainSite {
  return {
    namespace,
    bpffs,
    log,
    sandbox: false,
    link: () => namespace.interface(name),
    swap: (link, mode, expected, next) => namespace.run(() => swapXdp(link.index, mode, expected, next)),
  };
}
