import { compareWords, copyWords, incrementWords } from '../words.js';

/** A label for every key: `labels[n]` holds from the nth key to the next. The first key is 0. */
export interface Steps {
  /** The words in a key. */
  width: number;
  keys: Uint32Array;
  labels: Uint32Array;
}

/** Labels sorted ranges that don't overlap, and gives 0 to everything else. */
export function stepsOfRanges(ranges: Uint32Array, width: number, label: number): Steps {
  const keys = new Uint32Array(ranges.length + width);
  const labels = new Uint32Array(keys.length / width);
  let count = 1;
  for (let at = 0; at < ranges.length; at += 2 * width) {
    const touchesPrevious = compareWords(ranges, at, keys, (count - 1) * width, width) === 0;
    if (touchesPrevious) count--;
    if (!touchesPrevious || count === 0) {
      copyWords(ranges, at, keys, count * width, width);
      labels[count++] = label;
    }
    copyWords(ranges, at + width, keys, count * width, width);
    if (incrementWords(keys, count * width, width)) labels[count++] = 0;
  }
  return { width, keys: keys.subarray(0, count * width), labels: labels.subarray(0, count) };
}

function overlayPair(top: Steps, bottom: Steps): Steps {
  const { width } = top;
  const keys = new Uint32Array(top.keys.length + bottom.keys.length);
  const labels = new Uint32Array(keys.length / width);
  let [count, inTop, inBottom] = [0, 0, 0];
  while (inTop < top.labels.length || inBottom < bottom.labels.length) {
    let order = inTop === top.labels.length ? 1 : -1;
    if (inTop < top.labels.length && inBottom < bottom.labels.length) {
      order = compareWords(top.keys, inTop * width, bottom.keys, inBottom * width, width);
    }
    if (order <= 0) copyWords(top.keys, inTop++ * width, keys, count * width, width);
    if (order >= 0) copyWords(bottom.keys, inBottom++ * width, keys, count * width, width);
    const label = top.labels[inTop - 1] || (bottom.labels[inBottom - 1] as number);
    if (count === 0 || label !== labels[count - 1]) labels[count++] = label;
  }
  return { width, keys: keys.subarray(0, count * width), labels: labels.subarray(0, count) };
}

/** Gives each key the first label that isn't 0. There must be at least one layer. */
export function overlay(layers: Steps[]): Steps {
  if (layers.length === 1) return layers[0] as Steps;
  const half = layers.length >> 1;
  return overlayPair(overlay(layers.slice(0, half)), overlay(layers.slice(half)));
}
