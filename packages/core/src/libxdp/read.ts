/**
 * Reads a libxdp dispatcher, whoever built it. Other tools rebuild the dispatcher but keep its programs, so each
 * program of ours carries a manifest of its own member, and is an anchor of the home.
 */
import { BpfMap, MapFlag, type Program, type ProgramInfo } from '@xdpchain/bpf';
import type { EngineState } from '../chain/state.js';
import { Home } from '../store/home.js';
import { FORMAT_VERSION, type Member, readManifest } from '../store/manifest.js';
import { DispatchFolder } from './pins.js';
import {
  declaredVersion,
  decodeSettings,
  LIBXDP_DISPATCHER,
  NEWEST_VERSION,
  type Slot,
  storedVersion,
} from './protocol.js';

export type Role = 'program' | 'observer';

export interface LibxdpState {
  version: number;
  deviceBound: boolean;
  /** What is in each slot. */
  components: { id: number; identity: string; role: Role }[];
}

interface Component {
  slot: Slot;
  info: ProgramInfo;
  own: { home: Home; member: Member } | undefined;
}

function settingsOf({ name, btfId, mapIds }: ProgramInfo): Buffer | undefined {
  if (name !== LIBXDP_DISPATCHER || btfId === 0 || mapIds.length !== 1) return undefined;
  using map = BpfMap.fromId(mapIds[0] as number);
  const { keySize, maxEntries, flags } = map.info;
  return keySize === 4 && maxEntries === 1 && flags & MapFlag.readOnlyProgram ? map.getRaw(Buffer.alloc(4)) : undefined;
}

/** A program whose manifest or pins we can't use counts as another tool's: it can still be kept or removed. */
function ownerOf({ id, mapIds }: ProgramInfo, bpffs: string): Component['own'] {
  const manifest = readManifest(mapIds);
  const member = manifest?.version === FORMAT_VERSION ? manifest.members[0] : undefined;
  const home = manifest && new Home(bpffs, manifest.home);
  return member && home?.has('anchors', `${id}`) ? { home, member } : undefined;
}

function foreignMember({ name, id, tag }: ProgramInfo, slot: Slot, number: number): Member {
  return {
    ...slot,
    name,
    id,
    tag,
    functionName: name,
    placement: 'freplace',
    decides: true,
    observes: false,
    age: 0,
    identity: `foreign-${id}`,
    slot: number,
    revision: null,
    twins: null,
    temporary: false,
    companions: [],
    plugin: null,
    digests: { object: '', options: '', files: '' },
  };
}

/** A member that both decides and observes has two components, and the deciding one stands for it. */
function assemble(
  found: Component[],
): Pick<EngineState, 'members' | 'home' | 'anchors'> & Pick<LibxdpState, 'components'> {
  const isMain = ({ info, own }: Component) => info.name === own?.member.functionName;
  const whole = new Set(found.filter(isMain).map(({ own }) => own?.member.identity));
  const ours = found.filter(({ own }) => own && whole.has(own.member.identity));
  let spareSlot = Math.max(-1, ...ours.map(({ own }) => own?.member.slot ?? -1));
  const members: Member[] = [];
  const components = found.map((component, age): LibxdpState['components'][number] => {
    const { slot, info, own } = component;
    const member = own && ours.includes(component) ? own.member : foreignMember(info, slot, ++spareSlot);
    const standsForMember = info.name === member.functionName;
    const place = member.decides ? { priority: slot.priority, actions: slot.actions } : {};
    if (standsForMember) members.push({ ...member, ...place, id: info.id, tag: info.tag, age });
    return { id: info.id, identity: member.identity, role: standsForMember && member.decides ? 'program' : 'observer' };
  });
  return { members, components, home: ours[0]?.own?.home ?? null, anchors: ours.map(({ info }) => `${info.id}`) };
}

/** Undefined if the program is no libxdp dispatcher. */
export function readLibxdp(
  dispatcher: Program,
  info: ProgramInfo,
  bpffs: string,
  ifindex: number,
): Partial<EngineState> | undefined {
  const bytes = settingsOf(info);
  const version = bytes && (storedVersion(bytes) ?? declaredVersion(dispatcher.btf()));
  if (!bytes || version === undefined) return undefined;
  const unreadable = (readOnly: string) => ({ engine: 'libxdp' as const, readOnly });
  if (version > NEWEST_VERSION) {
    return unreadable(
      `its libxdp dispatcher is version ${version}, and this release knows up to version ${NEWEST_VERSION}`,
    );
  }
  const settings = decodeSettings(bytes, version);
  if (!settings) return unreadable(`its libxdp dispatcher's settings are not those of version ${version}`);

  const folder = new DispatchFolder(bpffs, ifindex, info.id);
  const found: Component[] = [];
  for (const [index, slot] of settings.slots.entries()) {
    using program = folder.openProgram(index);
    if (!program) return unreadable(`its libxdp pins are not in ${folder.path} (see LIBXDP_BPFFS)`);
    const component = program.info();
    found.push({ slot, info: component, own: ownerOf(component, bpffs) });
  }
  const { components, ...chain } = assemble(found);
  return {
    ...chain,
    engine: 'libxdp',
    frags: settings.frags,
    libxdp: { version, deviceBound: settings.deviceBound, components },
    readOnly:
      version === 1 ? 'its libxdp dispatcher is version 1, and this release changes only versions 2 and 3' : null,
  };
}
