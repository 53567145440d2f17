import type { Chain, Log } from '@xdpchain/core';
import { type InterfaceRates, Meter } from './meter.js';

/** Another `top` switches counters off as it leaves, but a `serve` that wants them off must not be fought for ever. */
const MAX_SWITCHES = 3;

/** Reads one chain, with its counters borrowed for as long as it takes. */
export class Probe {
  readonly #meter = new Meter();
  #switches = 0;
  #borrowed = false;
  #refusal: string | undefined;

  constructor(
    readonly chain: Chain,
    readonly passive: boolean,
  ) {}

  async read(): Promise<InterfaceRates> {
    await this.#borrowCounters();
    const [status, stats, time] = [this.chain.status(), this.chain.stats(), performance.now() / 1000];
    const members = this.#meter.next({ time, status, stats, metrics: await this.chain.metrics() });
    const { name, mode, engine } = status;
    return { name, mode, engine, members, note: stats ? null : this.#whyUncounted(engine) };
  }

  /** Gives the counters back. Tells whether the chain is as it was found. */
  async close(log: Log): Promise<boolean> {
    try {
      if (this.#borrowed && this.chain.status().counters) await this.chain.change({ counters: false });
      return true;
    } catch (error) {
      if ((error as { code?: string }).code === 'INTERFACE_NOT_FOUND') return true;
      log.error({ interface: this.chain.interface, err: error }, 'could not switch counters off again');
      return false;
    } finally {
      await this.chain.close();
    }
  }

  async #borrowCounters(): Promise<void> {
    const { engine, counters } = this.chain.status();
    if (counters) return;
    this.#borrowed = false;
    if (engine !== 'fused' || this.passive || this.#switches >= MAX_SWITCHES) return;
    this.#switches++;
    try {
      this.#borrowed = (await this.chain.change({ counters: true })).changed;
    } catch (error) {
      this.#refusal = (error as Error).message;
    }
  }

  #whyUncounted(engine: InterfaceRates['engine']): string {
    if (engine === null) return 'No XDP program is attached.';
    if (engine !== 'fused') return 'Only the fused engine counts verdicts.';
    return this.#refusal ?? 'Counters are off.';
  }
}
