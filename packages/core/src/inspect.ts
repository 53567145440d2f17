/** Describes an object or a plugin without loading it. */
import { BpfObject, MapType, nameOf, ProgramType } from '@xdpchain/bpf';
import { isChainable, type RunConfig, readRunConfig } from './member/select.js';
import type { Plugin } from './plugin/contract.js';
import { originOf } from './plugin/resolve.js';

export interface Inspection {
  object: string;
  plugin: { name: string; version: string; package: string } | null;
  programs: {
    name: string;
    section: string;
    type: string;
    instructions: number;
    frags: boolean;
    /** Null for a program that takes no place in a chain. */
    runConfig: RunConfig | null;
  }[];
  maps: { name: string; type: string; keySize: number; valueSize: number; maxEntries: number; pinned: boolean }[];
  variables: { name: string; section: string; size: number }[];
}

export function inspect(subject: string | Plugin): Inspection {
  const plugin = typeof subject === 'string' ? undefined : subject;
  const object = BpfObject.open(typeof subject === 'string' ? subject : subject.object);
  const origin = plugin && originOf(plugin);
  const runConfigOf = (name: string): RunConfig => {
    const { priority, actions } = readRunConfig(object, name);
    return { priority: plugin?.priority ?? priority, actions: plugin?.actions ?? actions };
  };
  return {
    object: object.label,
    plugin: origin ? { name: origin.name, version: origin.version, package: origin.package } : null,
    programs: object.programs.map((spec) => ({
      name: spec.name,
      section: spec.section,
      type: nameOf(ProgramType, spec.type),
      instructions: spec.instructionCount,
      frags: spec.frags,
      runConfig: isChainable(spec) && spec.name !== plugin?.observer ? runConfigOf(spec.name) : null,
    })),
    maps: object.maps.map(({ name, type, keySize, valueSize, maxEntries, pinnedByName: pinned }) => {
      return { name, type: nameOf(MapType, type), keySize, valueSize, maxEntries, pinned };
    }),
    variables: [...object.variables].map(([name, { map, codec }]) => ({ name, section: map, size: codec.size })),
  };
}
