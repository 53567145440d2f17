import { setTimeout as sleep } from 'node:timers/promises';

export interface Schedule {
  /** Both in seconds. */
  interval: number;
  duration?: number;
  signal: AbortSignal;
}

export const now = (): number => performance.now() / 1000;

export const exitsAtOnce = (): boolean => !/^0?$/.test(process.env.XDP_SAMPLE_IMMEDIATE_EXIT ?? '');

/** Yields at the end of each interval: false, or true for the last, which the duration or the signal may cut short. */
export async function* intervals({ interval, duration = Infinity, signal }: Schedule): AsyncGenerator<boolean> {
  const start = now();
  for (let last = false; !last; ) {
    // A process that was stopped skips the intervals that it missed.
    const due = Math.min((Math.floor((now() - start) / interval) + 1) * interval, duration);
    while (!signal.aborted && now() < start + due) {
      await sleep(Math.ceil((start + due - now()) * 1000), undefined, { signal }).catch(() => {});
    }
    last = signal.aborted || now() >= start + duration;
    yield last;
  }
}
