/** What a replacement takes over from the member before it. */
import {
  type BpfMap,
  type BpfObject,
  type LoadedBpfObject,
  type MapSpec,
  MapType,
  type Namespace,
} from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import type { Preparation } from '../plugin/contract.js';
import type { Member } from '../store/manifest.js';
import type { MapShape, Revision } from '../store/revision.js';
import { copyProgramMap, holdsPrograms, translateByName } from './program-maps.js';

/** The running member, with its maps opened on demand. */
export class Predecessor implements Disposable {
  readonly #maps = new Map<string, BpfMap>();

  constructor(
    readonly member: Member,
    readonly revision: Revision,
  ) {}

  map<Key = unknown, Value = unknown>(name: string): BpfMap<Key, Value> {
    const map = this.#maps.get(name) ?? this.revision.openMap(name, this.member.twins, this.member.name);
    this.#maps.set(name, map);
    return map as BpfMap<Key, Value>;
  }

  [Symbol.dispose](): void {
    for (const map of this.#maps.values()) map.close();
  }
}

export interface Successor {
  object: BpfObject;
  preparation: Preparation;
  frags: boolean;
  /** Maps that are pinned by name come from the pin path. */
  usesPinPath: boolean;
  /** Start a map afresh rather than refuse. */
  force: boolean;
  namespace: Namespace;
}

export interface Inheritance {
  reuseMaps: Record<string, BpfMap>;
  /** Fills the new maps that have a predecessor. */
  carryOver(loaded: LoadedBpfObject): Promise<void>;
}

export function shapeOf({ name, type, flags, layout, maxEntries }: MapSpec, { mapSizes }: Preparation): MapShape {
  return { type, flags, layout, maxEntries: mapSizes?.[name] ?? maxEntries };
}

function describeChange(before: MapShape, after: MapShape): string | undefined {
  if (before.type !== after.type || before.flags !== after.flags) return 'type or flags';
  if (before.layout !== after.layout) return `layout (from ${before.layout} to ${after.layout})`;
  return before.maxEntries === after.maxEntries ? undefined : `size (from ${before.maxEntries} to ${after.maxEntries})`;
}

/** Globals are kept one by one, so that adding one doesn't lose the others. */
function copyVariables(previous: Predecessor, { object, preparation }: Successor, section: string, to: BpfMap): void {
  const [before, after] = [previous.map(section).getRaw(0), to.getRaw(0)] as [Buffer, Buffer];
  for (const [name, { map, offset, size, layout }] of Object.entries(previous.revision.record.variables)) {
    const variable = object.variables.get(name);
    const isSet = Object.hasOwn(preparation.constants ?? {}, name);
    if (map !== section || variable?.map !== section || variable.codec.layout !== layout || isSet) continue;
    before.copy(after, variable.offset, offset, offset + size);
  }
  to.set(0, after);
}

export function inherit(previous: Predecessor, successor: Successor): Inheritance {
  const { object, preparation, namespace } = successor;
  const { member, revision } = previous;
  const reuseMaps: Record<string, BpfMap> = {};
  const transfers: ((loaded: LoadedBpfObject) => void | Promise<void>)[] = [];
  const setSections = Object.keys(preparation.constants ?? {}).map((name) => object.variables.get(name)?.map);

  for (const spec of object.maps) {
    const { name } = spec;
    const before = Object.hasOwn(revision.record.maps, name) ? revision.record.maps[name] : undefined;
    const isPinned = spec.pinnedByName && successor.usesPinPath;
    if (!before || spec.isConstant || isPinned || preparation.freshMaps?.includes(name)) continue;
    const change = describeChange(before, shapeOf(spec, preparation));
    const migration = change === undefined ? undefined : preparation.migrations?.[name];
    // libbpf writes the object's own programs into a program array, which the old member must not see.
    const needsOwn = spec.type === MapType.prog_array || member.twins !== null || member.frags !== successor.frags;

    if (migration) {
      transfers.push((loaded) => migration(previous.map(name), loaded.map(name)));
    } else if (spec.isData && (change !== undefined || setSections.includes(name))) {
      transfers.push((loaded) => copyVariables(previous, successor, name, loaded.map(name)));
    } else if (change !== undefined) {
      if (successor.force) continue;
      throw new XdpchainError(
        'MAP_LAYOUT_CHANGED',
        `Map ${name} of ${member.name} has changed its ${change}, so its contents can't be kept. ` +
          'Nothing was changed. With --force, that map starts empty.',
      );
    } else if (holdsPrograms(spec) && needsOwn) {
      transfers.push((loaded) => {
        const running = revision.flavour(member.twins);
        const translate = translateByName(running, (program) => loaded.programs.get(program)?.duplicate());
        copyProgramMap(previous.map(name), loaded.map(name), { namespace, translate, mirror: false });
      });
    } else {
      reuseMaps[name] = previous.map(name);
    }
  }

  return {
    reuseMaps,
    async carryOver(loaded) {
      for (const transfer of transfers) await transfer(loaded);
    },
  };
}
