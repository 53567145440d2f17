/** Frags-aware members in a chain that is not: the kernel wants one flag on all users of a map that holds programs. */
import { type Namespace, ProgramType } from '@xdpchain/bpf';
import { copyProgramMap, holdsPrograms, translateByName } from '../member/program-maps.js';
import { reload } from '../member/reload.js';
import type { Flavour, Revision } from '../store/revision.js';

export function programMapsOf({ record }: Revision): string[] {
  return Object.entries(record.maps).flatMap(([name, shape]) => (holdsPrograms(shape) ? [name] : []));
}

/** The linear flavour shares every map with the primary one, except those that hold programs: it has twins of those. */
export async function ensureLinear(revision: Revision): Promise<Flavour> {
  if (revision.linear.exists) return revision.linear;
  const programs = Object.entries(revision.record.programs).filter(([, { type }]) => type === ProgramType.xdp);
  const twins = programMapsOf(revision);
  using loaded = await reload(revision, Object.fromEntries(programs), twins);
  revision.linear.store(loaded, twins);
  return revision.linear;
}

/** Brings the maps that packets are about to see up to date from their twins. */
export async function switchTwins(revision: Revision, toLinear: boolean, namespace: Namespace): Promise<void> {
  const linear = await ensureLinear(revision);
  const [from, to] = toLinear ? [revision.primary, linear] : [linear, revision.primary];
  const translate = translateByName(from, (name) => to.openProgram(name));
  for (const name of programMapsOf(revision)) {
    using source = from.openMap(name);
    using target = to.openMap(name);
    copyProgramMap(source, target, { namespace, translate, mirror: true });
  }
}
