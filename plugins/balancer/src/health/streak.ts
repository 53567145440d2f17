import type { Health } from '../options.js';
import type { HealthState } from '../records.js';
import type { Outcome } from './direct.js';

/** One backend's latest outcomes, as far as they agree. */
export class Streak {
  #passes = 0;
  #failures = 0;
  #hasAnswered = false;

  /** Returns the outcome as it counts. Silence fails a UDP server only if it is asked to answer, or has before. */
  record(outcome: Outcome, { type, send, expect }: Health): Outcome {
    const mayBeSilent = type === 'udp' && send === undefined && expect === undefined && !this.#hasAnswered;
    const counted = outcome === 'timeout' && mayBeSilent ? 'ok' : outcome;
    this.#hasAnswered ||= outcome === 'ok';
    this.#passes = counted === 'ok' ? this.#passes + 1 : 0;
    this.#failures = counted === 'ok' ? 0 : this.#failures + 1;
    return counted;
  }

  after(state: HealthState, { rise, fall }: Health): HealthState {
    if (this.#failures >= fall) return 'down';
    return this.#passes >= (state === 'down' ? rise : 1) ? 'up' : state;
  }
}
