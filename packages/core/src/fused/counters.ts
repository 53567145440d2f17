/** Packets and bytes for each member and verdict: a per-CPU array with an entry for each member's slot. */
import { asm, BpfMap, FRAME_POINTER, type Instruction, MapType } from '@xdpchain/bpf';
import { ACTIONS, type Count, type MemberStats } from '../model.js';
import { remove } from '../store/files.js';
import type { Home } from '../store/home.js';
import type { Member } from '../store/manifest.js';
import { Helper } from './analysis.js';

export const COUNTERS_PIN = 'counters';
export const VERDICTS = [...ACTIONS, 'XDP_UNKNOWN'] as const;

/** Enough for a full chain and the full chain that replaces it. */
const SLOTS = 80;
const COUNT_BYTES = 16;
const VALUE_BYTES = VERDICTS.length * COUNT_BYTES;

export const openCounters = (home: Home): BpfMap<number> => BpfMap.open(home.path('engine', COUNTERS_PIN));

export function createCounters(home: Home): BpfMap<number> {
  const pin = home.prepare('engine', COUNTERS_PIN);
  const shape = { type: MapType.percpu_array, keySize: 4, valueSize: VALUE_BYTES, maxEntries: SLOTS };
  using map = BpfMap.create({ name: 'xdpchain_stats', ...shape });
  remove(pin);
  map.pin(pin);
  return openCounters(home);
}

export function readCounters(counters: BpfMap<number>, { name, id, slot }: Member): MemberStats {
  const perCpu = counters.getRaw(slot) as Buffer;
  const total = (offset: number) => {
    let sum = 0;
    for (let at = offset; at < perCpu.length; at += VALUE_BYTES) sum += Number(perCpu.readBigUInt64LE(at));
    return sum;
  };
  const count = (index: number): Count => ({
    packets: total(index * COUNT_BYTES),
    bytes: total(index * COUNT_BYTES + 8),
  });
  const verdicts = Object.fromEntries(VERDICTS.map((verdict, index) => [verdict, count(index)]));
  return { name, id, verdicts: verdicts as MemberStats['verdicts'] };
}

/** Counts the verdict in r0 for the context in r1, and leaves both there. Between members all else is free. */
export function countVerdict(countersFd: number, slot: number, frags: boolean): Instruction[] {
  const [verdict, context, length] = [6, 7, 8];
  const from = (register: number) => ({ register });
  const measure = frags
    ? [asm.callHelper(Helper.xdpBufferLength), asm.alu64('mov', length, from(0))]
    : [asm.load(4, length, 1, 4), asm.load(4, 2, 1, 0), asm.alu64('sub', length, from(2))];
  const add = (offset: number, amount: number | { register: number }) => [
    asm.load(8, 1, 0, offset),
    asm.alu64('add', 1, amount),
    asm.store(8, 0, offset, from(1)),
  ];
  const update = [
    asm.alu32('mov', 1, from(verdict)),
    asm.jump64(1, '<', ACTIONS.length, 1),
    asm.alu64('mov', 1, ACTIONS.length),
    asm.alu64('mul', 1, COUNT_BYTES),
    asm.alu64('add', 0, from(1)),
    ...add(0, 1),
    ...add(8, from(length)),
  ];
  return [
    asm.alu64('mov', verdict, from(0)),
    asm.alu64('mov', context, from(1)),
    ...measure,
    asm.store(8, FRAME_POINTER, -8, slot),
    asm.alu64('mov', 2, from(FRAME_POINTER)),
    asm.alu64('add', 2, -8),
    ...asm.loadMap(1, countersFd),
    asm.callHelper(Helper.mapLookup),
    asm.jump64(0, '==', 0, update.length),
    ...update,
    asm.alu64('mov', 0, from(verdict)),
    asm.alu64('mov', 1, from(context)),
  ];
}
