/** Puts a program on an interface in place of what runs there. */
import {
  detachLink,
  findXdpLink,
  isSystemError,
  type NetworkInterface,
  type Program,
  type SystemError,
} from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import type { Mode } from '../model.js';
import type { ChainSite } from '../site/site.js';
import { attachedIds } from './state.js';

export interface Attachment {
  mode: Mode;
  program: Program;
}

/** The interface no longer runs what the change was planned on. */
export class LostRace extends Error {}

/** The most that common drivers fit in one page, beside their headroom. */
export const LARGEST_LINEAR_MTU = 3498;

function explain(cause: SystemError, link: NetworkInterface, mode: Mode, linearMembers: string[]): XdpchainError {
  const said = /Kernel error message: (.*)/.exec(cause.log)?.[1] ?? cause.message.replace(/^\S+ /, '');
  const fail = (code: string, message: string) => new XdpchainError(code, message, { cause });
  const isAboutMtu = /mtu/i.test(said) || (link.mtu > LARGEST_LINEAR_MTU && !/does not support XDP/.test(said));
  if (mode !== 'hw' && isAboutMtu && linearMembers.length > 0) {
    return fail(
      'MTU_TOO_LARGE',
      `${link.name} (MTU ${link.mtu}) takes only frags-aware programs, which ${linearMembers.join(', ')} is not (${said}). ` +
        'Put it in SEC("xdp.frags"), lower the MTU on both ends, or use --mode skb.',
    );
  }
  if (cause.code === 'EOPNOTSUPP' || (mode === 'hw' && cause.code === 'EINVAL')) {
    const other = mode === 'hw' ? 'native' : 'skb';
    return fail('MODE_UNSUPPORTED', `${link.name} can't run XDP in ${mode} mode (${said}). Try --mode ${other}.`);
  }
  return fail(
    'ATTACH_FAILED',
    `The kernel refused to change the XDP program of ${link.name}: ${said}. See "xdpchain doctor ${link.name}".`,
  );
}

/** Atomic, unless the mode changes or a BPF link holds the old program: then the kernel allows only detach, then attach. */
export async function replaceProgram(
  site: ChainSite,
  link: NetworkInterface,
  from: Attachment | null,
  to: Attachment | null,
  linearMembers: string[] = [],
): Promise<void> {
  const target = to ?? from;
  if (!target) return;
  const swap = (mode: Mode, expected: Attachment | null, next: Attachment | null) =>
    site.swap(link, mode, expected?.program ?? null, next?.program ?? null);
  let vacated = false;
  try {
    if (from) {
      const isAtomic = from.mode === target.mode;
      vacated = await swap(from.mode, from, isAtomic ? to : null).then(
        () => !isAtomic,
        (error) => {
          using holder = isSystemError(error, 'EBUSY') ? findXdpLink(link.index, from.program.id) : undefined;
          if (!holder) throw error;
          detachLink(holder);
          return true;
        },
      );
    }
    if (to && (!from || vacated)) await swap(to.mode, null, to);
  } catch (error) {
    if (vacated && from) await swap(from.mode, null, from);
    if (!isSystemError(error)) throw error;
    const now = site.link();
    if (now.index !== link.index || attachedIds(now) !== attachedIds(link)) throw new LostRace();
    throw explain(error, link, target.mode, linearMembers);
  }
}
