import { setTimeout as pause } from 'node:timers/promises';

/** A timer may fire a little before its time by `performance.now()`, and would have to be set again. */
const TIMER_SLACK_MS = 2;

/** A sleep that news can cut short. Each wake-up costs an idle process more than the work that follows it. */
export class Alarm {
  #rung = false;
  #wake: (() => void) | undefined;

  ring(): void {
    this.#rung = true;
    this.#wake?.();
  }

  /** Ends as soon as the alarm has rung since the last one ended, but not before the time `restUntil`. */
  async sleep(milliseconds: number, signal: AbortSignal, restUntil: number): Promise<void> {
    if (!this.#rung && !signal.aborted) {
      const wake = () => this.ring();
      const timer = setTimeout(wake, Math.max(0, milliseconds) + TIMER_SLACK_MS);
      signal.addEventListener('abort', wake);
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      clearTimeout(timer);
      signal.removeEventListener('abort', wake);
    }
    const rest = restUntil - performance.now();
    if (rest > 0) await pause(rest, null, { signal }).catch(() => {});
    this.#rung = false;
  }
}
