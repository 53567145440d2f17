import { WordBuffer } from '../words.js';

/** The 32-bit slots in one block of the `tables` map. */
export const BLOCK_SLOTS = 16;

/** The contents of the `tables` map, which bpf/tables.h describes. */
export class Arena extends WordBuffer {
  constructor() {
    super();
    // Nothing lives in the first block, so that an index of 0 can mean "none".
    this.allocate(1);
  }

  /** Takes whole blocks for `slots` zeroed slots, and returns the index of the first slot. */
  allocate(slots: number): number {
    return this.append(Math.ceil(slots / BLOCK_SLOTS) * BLOCK_SLOTS);
  }
}
