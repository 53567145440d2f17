/** A service's ring: the table from which the data path picks a backend, by hash or in turn. */
import { createHash } from 'node:crypto';

export const MAX_RING_ENTRIES = 2 ** 27;

export interface Candidate {
  /** All that decides its places in a Maglev ring, with the weight. */
  name: string;
  weight: number;
  /** What the ring holds for it. */
  slot: number;
}

interface RingShape {
  scheduler: 'maglev' | 'round-robin';
  tableSize?: number;
  backends: readonly { weight: number }[];
}

export function isPrime(number: number): boolean {
  if (number > 2 ** 32) return false;
  for (let divisor = 2; divisor * divisor <= number; divisor++) if (number % divisor === 0) return false;
  return number > 1;
}

const totalWeight = (backends: RingShape['backends']) => backends.reduce((sum, { weight }) => sum + weight, 0);

/** A change of size moves nearly every hash, so the steps are few. Each gives 100 entries a backend or more. */
export function ringCapacity({ scheduler, tableSize, backends }: RingShape): number {
  if (scheduler === 'round-robin') return totalWeight(backends);
  if (backends.length === 0) return 0;
  return tableSize ?? (backends.length <= 80 ? 8191 : backends.length <= 640 ? 65_537 : 524_287);
}

/** Each backend as often as its weight says, evenly spaced, and otherwise in the order given. */
export function roundRobinRing(candidates: readonly Candidate[]): Uint16Array {
  const turns = candidates.flatMap(({ weight, slot }) =>
    Array.from({ length: weight }, (_, turn) => ({ at: (turn + 0.5) / weight, slot })),
  );
  return Uint16Array.from(
    turns.sort((a, b) => a.at - b.at),
    ({ slot }) => slot,
  );
}

/**
 * Maglev hashing. Each backend walks the ring in an order that its name decides and takes the next free entry,
 * heavier backends more often. `size` is a prime, so every walk visits every entry.
 */
export function maglevRing(candidates: readonly Candidate[], size: number): Uint16Array {
  if (candidates.length === 0) return new Uint16Array();
  const walkers = candidates
    .toSorted((a, b) => b.weight - a.weight || (a.name < b.name ? -1 : 1))
    .map(({ name, weight, slot }) => {
      const digest = createHash('sha256').update(name).digest();
      return { weight, slot, at: digest.readUInt32BE(0) % size, step: (digest.readUInt32BE(4) % (size - 1)) + 1 };
    });
  const heaviest = walkers[0]?.weight ?? 1;
  // Backends of one weight move together, so a round costs little where most of them sit it out.
  const groups: { weight: number; credit: number; members: typeof walkers }[] = [];
  for (const walker of walkers) {
    // Starting in credit gives even the lightest backend an entry.
    if (groups.at(-1)?.weight !== walker.weight)
      groups.push({ weight: walker.weight, credit: heaviest - 1, members: [] });
    groups.at(-1)?.members.push(walker);
  }

  const FREE = 0xffff;
  const ring = new Uint16Array(size).fill(FREE);
  for (let free = size; ; ) {
    for (const group of groups) {
      group.credit += group.weight;
      if (group.credit < heaviest) continue;
      group.credit -= heaviest;
      for (const walker of group.members) {
        let { at, step } = walker;
        while (ring[at] !== FREE) at = at + step >= size ? at + step - size : at + step;
        ring[at] = walker.slot;
        walker.at = at;
        if (--free === 0) return ring;
      }
    }
  }
}
