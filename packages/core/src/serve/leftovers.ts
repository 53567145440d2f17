import type { Namespace } from '@xdpchain/bpf';
import { NO_CHAIN } from '../chain/state.js';
import { sweep } from '../chain/sweep.js';
import { Home } from '../store/home.js';

/** The kernel frees a deleted device's program a moment later. One that outlasts this has moved, with its interface. */
const PATIENCE_MILLISECONDS = 60_000;

/** Removes the pins of interfaces that have gone, which would otherwise pile up for as long as `serve` runs. */
export class Leftovers {
  readonly #waiting = new Map<string, { namespace: Namespace; until: number }>();

  constructor(readonly bpffs: string) {}

  expect(namespace: Namespace, ifindex: number): void {
    this.#waiting.set(`${namespace.cookie} ${ifindex}`, {
      namespace,
      until: performance.now() + PATIENCE_MILLISECONDS,
    });
  }

  async remove(): Promise<void> {
    if (this.#waiting.size === 0) return;
    const remaining = new Set<string>();
    for (const home of Home.all(this.bpffs)) {
      const key = `${home.origin.cookie} ${home.origin.ifindex}`;
      const waiting = this.#waiting.get(key);
      if (!waiting) continue;
      using lock = home.tryLock();
      if (lock && !home.isAlive())
        await sweep({ namespace: waiting.namespace, sandbox: false }, undefined, home, NO_CHAIN);
      else if (performance.now() < waiting.until) remaining.add(key);
    }
    for (const key of this.#waiting.keys()) if (!remaining.has(key)) this.#waiting.delete(key);
  }
}
