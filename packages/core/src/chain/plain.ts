/** One program attached without a dispatcher, as hardware offload and LIBXDP_SKIP_DISPATCHER ask. */

import { MapType, type NetworkInterface, type Program } from '@xdpchain/bpf';
import type { ObjectSpec } from '../api.js';
import { XdpchainError } from '../errors.js';
import { selectProgram } from '../member/select.js';
import { AS_XDP, checkedPinPath } from '../member/stage.js';
import type { Wanted } from '../member/wanted.js';
import type { Mode } from '../model.js';
import type { ChainSite } from '../site/site.js';
import type { Plan } from './plan.js';

export const skipsDispatcher = (mode: Mode | undefined): boolean =>
  mode === 'hw' || process.env.LIBXDP_SKIP_DISPATCHER === '1';

/** The one object that the plan adds. */
export function plainProgramOf({ steps, mode }: Plan): Wanted {
  const wanted = steps[0]?.wanted;
  if (wanted && steps.length === 1 && !wanted.source && !steps[0]?.previous) return wanted;
  const reason = mode === 'hw' ? 'hw mode' : 'LIBXDP_SKIP_DISPATCHER=1';
  throw new XdpchainError(
    'CHAIN_LIMIT',
    `With ${reason} there is no chain: an interface takes one object, and no plugin.`,
  );
}

export async function loadPlain(wanted: Wanted, site: ChainSite, link: NetworkInterface, mode: Mode): Promise<Program> {
  const { object, functionName, spec } = wanted;
  const pinPath = checkedPinPath(wanted, site);
  const array = object.maps.find(({ type, pinnedByName }) => type === MapType.prog_array && !(pinnedByName && pinPath));
  if (array) {
    const fix = 'Load it into a chain, or pin that map by name and give --pin-path.';
    throw new XdpchainError(
      'LOAD_FAILED',
      `Without a dispatcher, program array ${array.name} would be emptied at exit. ${fix}`,
    );
  }
  const programs = { [selectProgram(object, { program: functionName }).name]: AS_XDP };
  const { constants, mapSizes } = spec as ObjectSpec;
  const offloadIfindex = mode === 'hw' ? link.index : undefined;
  using loaded = await site.namespace
    .run(() => object.load({ programs, constants, mapSizes, pinPath, offloadIfindex }))
    .catch((cause) => {
      if (mode !== 'hw' || cause.code !== 'LOAD_FAILED') throw cause;
      throw new XdpchainError('MODE_UNSUPPORTED', `${link.name} can't offload ${wanted.name}. Try --mode native.`, {
        cause,
      });
    });
  return loaded.program(functionName).duplicate();
}
