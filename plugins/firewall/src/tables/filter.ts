import type { Family } from '../address.js';
import { setBits } from '../words.js';

/** Marks the cells of a range of first words in a bitmap of 2^bits cells, as `filter_cell()` in bpf/lists.h finds them. */
export function markFilter(bitmap: Uint32Array, family: Family, first: number, last: number): void {
  const cells = bitmap.length * 32;
  if (family === 4) {
    const shift = Math.clz32(cells) + 1;
    setBits(bitmap, first >>> shift, last >>> shift);
  } else if (last - first >= cells) {
    bitmap.fill(0xffff_ffff);
  } else {
    const [from, to] = [first % cells, last % cells];
    setBits(bitmap, from, from <= to ? to : cells - 1);
    if (from > to) setBits(bitmap, 0, to);
  }
}
