/** Loads a member's stored object again, on the same maps, as another kind of program. */
import { type BpfMap, BpfObject, type LoadedBpfObject, type LoadOptions } from '@xdpchain/bpf';
import type { Twins } from '../store/manifest.js';
import type { Revision } from '../store/revision.js';

/** libbpf sets the frags flag from the section's name and can't be told otherwise, so the name is changed. */
function withoutFragsSections(elf: Buffer): Buffer {
  for (let at = elf.indexOf('xdp.frags'); at >= 0; at = elf.indexOf('xdp.frags', at + 1)) elf.write('xdp_frags', at);
  return elf;
}

/** libbpf would write the object's own programs into a reused program array too, so it must not find their list. */
function withoutInitialSlots(elf: Buffer): Buffer {
  for (let at = elf.indexOf('.rel.maps\0'); at >= 0; at = elf.indexOf('.rel.maps\0', at + 1)) elf.write('_', at);
  return elf;
}

/** Programs have the frags flag only if their settings give it. The maps in `freshMaps` are made anew. */
export async function reload(
  revision: Revision,
  programs: NonNullable<LoadOptions['programs']>,
  { freshMaps = [], twins = null }: { freshMaps?: string[]; twins?: Twins } = {},
): Promise<LoadedBpfObject> {
  const { label, maps } = revision.record;
  const reuseMaps: Record<string, BpfMap> = {};
  const mapSizes: Record<string, number> = {};
  try {
    for (const [name, { maxEntries }] of Object.entries(maps)) {
      if (freshMaps.includes(name)) mapSizes[name] = maxEntries;
      else reuseMaps[name] = revision.openMap(name, twins);
    }
    const elf = withoutFragsSections(revision.elf());
    return await BpfObject.open(freshMaps.length > 0 ? elf : withoutInitialSlots(elf), label).load({
      programs,
      reuseMaps,
      mapSizes,
    });
  } finally {
    for (const map of Object.values(reuseMaps)) map.close();
  }
}
