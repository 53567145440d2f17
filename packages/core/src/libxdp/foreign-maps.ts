/** The maps of a member that another tool loaded. We have no pins of them, so they go by the kernel's names. */
import { BpfMap, Program } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import type { Member } from '../store/manifest.js';

/** IDs by name. */
export function foreignMaps(member: Member): Map<string, number> {
  using program = Program.fromId(member.id);
  const ids = new Map<string, number>();
  for (const id of program.info().mapIds) {
    using map = BpfMap.fromId(id);
    // The kernel cuts names short, so they may repeat.
    ids.set(ids.has(map.info.name) ? `${map.info.name}-${id}` : map.info.name, id);
  }
  return ids;
}

export function openForeignMap<Key, Value>(member: Member, name: string): BpfMap<Key, Value> {
  const ids = foreignMaps(member);
  const id = ids.get(name);
  if (id !== undefined) return BpfMap.fromId(id);
  const names = [...ids.keys()].join(', ') || 'none';
  throw new XdpchainError('MAP_NOT_FOUND', `${member.name} has no map "${name}". It has: ${names}.`);
}
