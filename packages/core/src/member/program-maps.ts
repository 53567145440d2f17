/** Maps that can hold programs. The kernel ties each to the frags flag of its first user, so they can't always be shared. */
import { type BpfMap, isSystemError, MapType, type Namespace, Program } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import type { Flavour } from '../store/revision.js';

const HOLD_PROGRAMS: number[] = [MapType.prog_array, MapType.devmap, MapType.devmap_hash, MapType.cpumap];

export const holdsPrograms = ({ type }: { type: number }): boolean => HOLD_PROGRAMS.includes(type);

/** Opens the program that stands in the new map for one in the old. */
export type ProgramTranslation = (id: number) => Program;

/** A program of the member's own becomes its namesake in another load of the object. */
export function translateByName(
  from: Flavour,
  openNamesake: (name: string) => Program | undefined,
): ProgramTranslation {
  return (id) => {
    const name = from.programNames().find((candidate) => {
      using program = from.openProgram(candidate);
      return program.id === id;
    });
    return (name === undefined ? undefined : openNamesake(name)) ?? Program.fromId(id);
  };
}

/** Reading such a map gives program IDs, and writing it takes descriptors. `mirror` also overwrites and deletes. */
export function copyProgramMap(
  from: BpfMap,
  to: BpfMap,
  how: { namespace: Namespace; translate: ProgramTranslation; mirror: boolean },
): void {
  const programOffset = from.info.type === MapType.prog_array ? 0 : 4;
  if (how.mirror) for (const [key] of [...to.entries()]) if (!from.getRaw(key)) to.delete(key);
  for (const [key] of from.entries()) {
    const value = from.getRaw(key);
    if (!value || (!how.mirror && to.getRaw(key))) continue;
    const id = value.length > programOffset ? value.readUInt32LE(programOffset) : 0;
    using program = id === 0 ? undefined : how.translate(id);
    if (program) value.writeInt32LE(program.fd, programOffset);
    try {
      how.namespace.run(() => to.set(key, value));
    } catch (cause) {
      if (!program || !isSystemError(cause, 'EINVAL')) throw cause;
      throw new XdpchainError(
        'FRAGS_MISMATCH',
        `Map ${from.info.name} holds program ${id}, whose frags flag would no longer match the chain's. ` +
          'Make every member frags-aware (SEC("xdp.frags")), or none, or delete that entry first.',
        { cause },
      );
    }
  }
}
