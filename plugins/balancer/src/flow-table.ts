/** Reads and resizes the flow table of bpf/flows.h. */
import type { BpfMap } from '@xdpchain/core/bpf';
import { FLOW_WAYS, LONGEST_TIMEOUT, monotonicSeconds } from './records.js';

const EXPIRY_MASK = 0x7ffff;

/** Takes the halves of a flow's word. */
function isLive(low: number, high: number, now: number): boolean {
  return high !== 0 && ((((low >>> 16) | (high << 16)) - now) & EXPIRY_MASK) <= LONGEST_TIMEOUT;
}

/** The live flows of each slot. */
export function countLiveFlows(flows: BpfMap): Uint32Array {
  const words = new Uint32Array(flows.memory());
  const counts = new Uint32Array(0x10000);
  const now = monotonicSeconds();
  for (let index = 0; index < words.length; index += 2) {
    const low = words[index] as number;
    if (isLive(low, words[index + 1] as number, now)) (counts[low & 0xffff] as number)++;
  }
  return counts;
}

/**
 * A flow's word doesn't tell which of a larger table's buckets it belongs in, so it goes into each that it might, and the
 * spare copies expire. A smaller table keeps as many live flows as fit.
 */
export function resizeFlows(from: BpfMap, to: BpfMap): void {
  const [source, target] = [new Uint32Array(from.memory()), new Uint32Array(to.memory())];
  const bucketWords = FLOW_WAYS * 2;
  const now = monotonicSeconds();
  if (target.length >= source.length) {
    for (let start = 0; start < target.length; start += source.length) target.set(source, start);
    return;
  }
  for (let index = 0; index < source.length; index += 2) {
    if (!isLive(source[index] as number, source[index + 1] as number, now)) continue;
    const bucket = (index - (index % bucketWords)) % target.length;
    let way = bucket;
    while (way < bucket + bucketWords && target[way + 1] !== 0) way += 2;
    if (way < bucket + bucketWords) target.set(source.subarray(index, index + 2), way);
  }
}
