/** What a chain is made of. It is bound to the attached program, so the two change in the same instant. */
import { BpfMap, type Program, unless } from '@xdpchain/bpf';
import type { Action, Placement } from '../model.js';
import type { Companion } from '../plugin/contract.js';
import { createBlob, readBlob } from './blob.js';

/** Covers the manifest, the layout of a chain's pins and the records among them. */
export const FORMAT_VERSION = 1;

const MAP_NAME = 'xdpchain_meta';

export interface PluginOrigin {
  name: string;
  version: string;
  package: string;
  /** Where the package was when the member was loaded. */
  directory: string;
  hasHooks: boolean;
}

/** Hashes of what a member was made from. */
export interface Digests {
  object: string;
  options: string;
  files: string;
  /** After a plugin has changed its own options: those that it was last given from outside. */
  givenOptions?: string;
}

/**
 * Which twins of its program-holding maps a member runs on, if any: `linear` ones in a chain that is not frags-aware, or
 * `extension` ones where the kernel counts freplace programs as having no attach type.
 */
export type Twins = 'linear' | 'extension' | null;

export interface Member {
  name: string;
  functionName: string;
  id: number;
  tag: string;
  priority: number;
  actions: Action[];
  placement: Placement;
  frags: boolean;
  /** False for a member that is only an observer. */
  decides: boolean;
  observes: boolean;
  /** Breaks ties in the order: lower is older. */
  age: number;
  /** Stays the same through replacements, as `slot` does. */
  identity: string;
  /** Numbers its counters and its TC filters. */
  slot: number;
  /** The folder of its pins; null for another tool's program. */
  revision: string | null;
  twins: Twins;
  temporary: boolean;
  companions: Companion[];
  plugin: PluginOrigin | null;
  digests: Digests;
}

/** Later formats must keep `version`, and each member's name, ID, priority and actions, for `status`. */
export interface Manifest {
  version: number;
  /** The chain's folder under `<bpffs>/xdpchain`, and the bpffs as its writer saw it. */
  home: string;
  bpffs: string;
  frags: boolean;
  counters: boolean;
  /** The entries of the home that the engine needs. */
  pins: string[];
  members: Member[];
}

export function bindManifest(program: Program, manifest: Omit<Manifest, 'version'>): void {
  using map = createBlob(MAP_NAME, Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ...manifest })));
  program.bindMap(map);
}

/** Undefined if the program has none. One that can't be parsed is given as of an unknown version, with no members. */
export function readManifest(mapIds: number[]): Manifest | undefined {
  for (const id of mapIds.toReversed()) {
    using map = unless(['ENOENT'], () => BpfMap.fromId(id));
    if (map?.info.name !== MAP_NAME) continue;
    const text = readBlob(map).toString();
    const unknown = { version: Number.NaN, home: '', bpffs: '', frags: false, counters: false, pins: [], members: [] };
    try {
      return { ...unknown, ...JSON.parse(text) };
    } catch {
      return unknown;
    }
  }
  return undefined;
}
