/** A median, with the quartiles on either side of it. */
export interface Spread {
  value: number;
  lower: number;
  upper: number;
}

export function spreadOf(samples: readonly number[]): Spread {
  const sorted = samples.toSorted((a, b) => a - b);
  const quantile = (share: number): number => {
    const position = (sorted.length - 1) * share;
    const below = sorted[Math.floor(position)] ?? Number.NaN;
    const above = sorted[Math.ceil(position)] ?? Number.NaN;
    return below + (above - below) * (position % 1);
  };
  return { value: quantile(0.5), lower: quantile(0.25), upper: quantile(0.75) };
}
