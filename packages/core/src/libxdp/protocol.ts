/** The names and numbers of libxdp's dispatcher protocol. */
import { type Btf, BtfKind, ProgramFlag } from '@xdpchain/bpf';
import { ACTIONS, type Action } from '../model.js';

export const LIBXDP_DISPATCHER = 'xdp_dispatcher';
export const SLOTS = 10;
export const NEWEST_VERSION = 3;

const MAGIC = 236;
/** An empty slot returns 31, which must hand the packet on. */
const EMPTY_SLOT_BIT = 0x8000_0000;
const SIZE_BY_VERSION: Record<number, number> = { 1: 84, 2: 124, 3: 128 };
const OFFSET = { version: 1, used: 2, frags: 3, actions: 4, priorities: 44, flags: 84, deviceBound: 124 };

export interface Slot {
  priority: number;
  actions: Action[];
  frags: boolean;
}

/** What a dispatcher's one map holds. */
export interface Settings {
  version: number;
  frags: boolean;
  deviceBound: boolean;
  slots: Slot[];
}

export function declaredVersion(btf: Btf | null): number | undefined {
  const field = btf?.find(BtfKind.section, 'xdp_metadata')?.fields.find(({ name }) => name === 'dispatcher_version');
  return field && btf?.declaredNumber(field.typeId);
}

/** Undefined for version 1, whose settings don't say. */
export const storedVersion = (bytes: Buffer): number | undefined =>
  bytes[0] === MAGIC ? bytes[OFFSET.version] : undefined;

/** Undefined unless the bytes are settings of that version. */
export function decodeSettings(bytes: Buffer, version: number): Settings | undefined {
  const used = bytes[version === 1 ? 0 : OFFSET.used] ?? 0;
  if (bytes.length !== SIZE_BY_VERSION[version] || used > SLOTS) return undefined;
  const slots = Array.from({ length: used }, (_, slot) => {
    const read = (array: number) => bytes.readUInt32LE(array + slot * 4);
    return {
      priority: read(OFFSET.priorities),
      actions: ACTIONS.filter((_, bit) => (read(OFFSET.actions) >>> bit) & 1),
      frags: version > 1 && (read(OFFSET.flags) & ProgramFlag.xdpFrags) !== 0,
    };
  });
  const frags = version > 1 && Boolean(bytes[OFFSET.frags]);
  return { version, frags, deviceBound: Boolean(bytes[OFFSET.deviceBound]), slots };
}

export function programFlags({ frags, deviceBound }: Pick<Settings, 'frags' | 'deviceBound'>): number {
  return (frags ? ProgramFlag.xdpFrags : 0) | (deviceBound ? ProgramFlag.xdpDeviceBound : 0);
}

/** For version 2 or 3. */
export function encodeSettings({ version, frags, deviceBound, slots }: Settings): Buffer {
  const bytes = Buffer.alloc(SIZE_BY_VERSION[version] ?? 0);
  bytes.set([MAGIC, version, slots.length, Number(frags)]);
  if (deviceBound) bytes.writeUInt8(1, OFFSET.deviceBound);
  for (const [index, slot] of slots.entries()) {
    const actions = slot.actions.reduce((bits, action) => bits | (1 << ACTIONS.indexOf(action)), EMPTY_SLOT_BIT);
    bytes.writeUInt32LE(actions >>> 0, OFFSET.actions + index * 4);
    bytes.writeUInt32LE(slot.priority, OFFSET.priorities + index * 4);
    bytes.writeUInt32LE(programFlags({ frags: slot.frags, deviceBound }), OFFSET.flags + index * 4);
  }
  return bytes;
}
