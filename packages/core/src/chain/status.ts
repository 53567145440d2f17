/** Everything that `xdpchain status` needs, and no more. */

import { Namespace } from '@xdpchain/bpf';
import type { ChainOptions } from '../api.js';
import { checkOptions } from '../check-options.js';
import { XdpchainError } from '../errors.js';
import type { InterfaceStatus } from '../model.js';
import { bpffsPath } from '../site/bpffs.js';
import { requirePrivileges } from '../site/privileges.js';
import { CHAIN_OPTIONS } from './arguments.js';
import { readState, toStatus } from './state.js';

export { printable } from '../printable.js';

export interface StatusOptions extends Pick<ChainOptions, 'netns' | 'bpffs'> {
  /** Only this one. */
  interface?: string;
}

/** What runs on each interface of a namespace. */
export function readStatus(options: StatusOptions = {}): InterfaceStatus[] {
  checkOptions('readStatus()', options, { interface: 'string', ...CHAIN_OPTIONS });
  requirePrivileges();
  using namespace = Namespace.open(options.netns);
  const bpffs = bpffsPath(options.bpffs);
  const links = options.interface === undefined ? namespace.interfaces() : [namespace.interface(options.interface)];
  return links.flatMap((link) => {
    try {
      return [toStatus(readState({ bpffs, link: () => namespace.interface(link.index) }, link))];
    } catch (error) {
      if (error instanceof XdpchainError && error.code === 'INTERFACE_NOT_FOUND') return [];
      throw error;
    }
  });
}
