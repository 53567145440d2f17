import { setTimeout as sleep } from 'node:timers/promises';
import type { Lease, PluginMember } from './contract.js';

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 30_000;
const STANDBY_MS = 1000;
const STOP_PATIENCE_MS = 5000;

/** Runs one service in one process at a time, and restarts it with back-off. A waiting one doesn't hold the event loop. */
export class Supervisor {
  readonly #stopping = new AbortController();
  readonly #done: Promise<void>;
  finished = false;

  constructor(
    readonly member: PluginMember<unknown>,
    readonly name: string,
    readonly run: (signal: AbortSignal) => Promise<void>,
  ) {
    this.#done = this.#supervise().finally(() => {
      this.finished = true;
    });
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    const patience = new AbortController();
    const late = () => this.member.log.warn(`Service ${this.name} did not stop in ${STOP_PATIENCE_MS / 1000} s.`);
    await Promise.race([this.#done, sleep(STOP_PATIENCE_MS, null, { signal: patience.signal }).then(late, () => {})]);
    patience.abort();
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#stopping;
    const pause = (ms: number, ref: boolean) => sleep(ms, null, { signal, ref }).catch(() => {});
    for (let backOff = FIRST_PAUSE_MS; !signal.aborted; ) {
      // It fails while another process runs the service, and while the member or its interface is away.
      const lease: Lease | undefined = await this.member.lease(`service ${this.name}`).catch(() => undefined);
      if (!lease) {
        await pause(STANDBY_MS, false);
        continue;
      }
      const started = performance.now();
      try {
        if (!signal.aborted) await this.run(signal);
        return;
      } catch (error) {
        if (signal.aborted) return;
        if (performance.now() - started > LONGEST_PAUSE_MS) backOff = FIRST_PAUSE_MS;
        this.member.log.error({ err: error }, `Service ${this.name} failed, and restarts in ${backOff} ms.`);
      } finally {
        lease.release();
      }
      await pause(backOff, true);
      backOff = Math.min(backOff * 2, LONGEST_PAUSE_MS);
    }
  }
}
