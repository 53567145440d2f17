/** Slots: the numbers by which flows and counters refer to backends. A backend keeps its slot through every change. */
import { powerOfTwoFrom } from './records.js';

/** Rings use the last 16-bit number for a free entry. */
const MOST_SLOTS = 0xffff;
const FEWEST_SLOTS = 64;

export interface Slots {
  /** By the backend's identity. */
  readonly taken: ReadonlyMap<string, number>;
  readonly capacity: number;
  /** Where the search for a free slot starts. Going round makes it unlikely that old flows still name the slot. */
  readonly next: number;
}

export const NO_SLOTS: Slots = { taken: new Map(), capacity: 0, next: 0 };

/** A slot that `before` has is never given to another backend, because the old program runs until the swap. */
export function assignSlots(identities: readonly string[], before: Slots): Slots {
  const added = identities.filter((identity) => !before.taken.has(identity));
  const needed = Math.max(FEWEST_SLOTS, identities.length * 2, before.taken.size + added.length);
  const capacity = Math.min(MOST_SLOTS, Math.max(before.capacity, powerOfTwoFrom(needed)));
  const busy = new Set(before.taken.values());
  let { next } = before;
  const take = (): number => {
    while (busy.has(next % capacity)) next++;
    const slot = next % capacity;
    busy.add(slot);
    next = slot + 1;
    return slot;
  };
  const taken = new Map(identities.map((identity) => [identity, before.taken.get(identity) ?? take()]));
  return { taken, capacity, next };
}
