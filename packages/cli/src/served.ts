import type { CommandContext } from '@xdpchain/core';
import { isServed } from '@xdpchain/core/internal';

export function warnIfServed({ chainOptions, log }: CommandContext, interfaceName: string): void {
  if (!isServed(interfaceName, chainOptions)) return;
  log.warn(`An "xdpchain serve" keeps ${interfaceName} as its own file says, and undoes whatever differs from that.`);
}
