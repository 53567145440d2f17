/**
 * The kernel ties a map that holds programs to the kind of its first user. A member that must run as another kind of
 * program gets a flavour that shares every map with the primary one, except those: it has twins of them.
 */
import { AttachType, type Namespace, ProgramFlag, ProgramType } from '@xdpchain/bpf';
import type { Member, Twins } from '../store/manifest.js';
import type { Flavour, Revision } from '../store/revision.js';
import { copyProgramMap, holdsPrograms, translateByName } from './program-maps.js';
import { reload } from './reload.js';

export function programMapsOf({ record }: Revision): string[] {
  return Object.entries(record.maps).flatMap(([name, shape]) => (holdsPrograms(shape) ? [name] : []));
}

export async function ensureFlavour(revision: Revision, twins: Twins, { frags }: Member): Promise<Flavour> {
  const flavour = revision.flavour(twins);
  if (twins === null || flavour.exists) return flavour;
  const flags = twins === 'extension' && frags ? ProgramFlag.xdpFrags : 0;
  const programs = Object.entries(revision.record.programs)
    .filter(([, { type }]) => type === ProgramType.xdp)
    .map(([name, { type, expectedAttachType }]) => {
      const isUntyped = twins === 'extension' && expectedAttachType === AttachType.xdp;
      return [name, { type, flags, expectedAttachType: isUntyped ? 0 : expectedAttachType }];
    });
  const freshMaps = programMapsOf(revision);
  using loaded = await reload(revision, Object.fromEntries(programs), { freshMaps });
  flavour.store(loaded, freshMaps);
  return flavour;
}

/** Brings the maps that packets are about to see up to date from those that they see now. */
export async function switchTwins(
  revision: Revision,
  member: Member,
  twins: Twins,
  namespace: Namespace,
): Promise<void> {
  if (twins === member.twins) return;
  const [from, to] = [revision.flavour(member.twins), await ensureFlavour(revision, twins, member)];
  const translate = translateByName(from, (name) => to.openProgram(name));
  for (const name of programMapsOf(revision)) {
    using source = from.openMap(name);
    using target = to.openMap(name);
    copyProgramMap(source, target, { namespace, translate, mirror: true });
  }
}
