/** The service that probes backends and takes the dead ones out of the rings. */
import { Alarm } from '../alarm.js';
import type { Balancer } from '../api.js';
import { Hops } from '../hops.js';
import type { Health } from '../options.js';
import { BACKEND, FAILURES, HEALTHS, keysOf, monotonicSeconds } from '../records.js';
import { failureOf, type Member } from '../status.js';
import { healthOf, isAllDown, type LiveBackend, type LiveService, Tables } from '../tables.js';
import type { Outcome } from './direct.js';
import { Prober } from './prober.js';
import { Streak } from './streak.js';

/** Outcomes that come within this time of each other are stored together. */
const TICK_MS = 25;
/** How soon another process's change of backends is noticed. */
const IDLE_MS = 2000;
const HOPS_KEPT_MS = 1000;
/** Well under the usual limit of 1,024 descriptors. */
const MOST_IN_FLIGHT = 512;

interface Target {
  service: LiveService;
  backend: LiveBackend;
  health: Health;
  streak: Streak;
  /** Infinity while a probe is in flight. */
  dueAt: number;
  outcome?: Outcome;
}

const keyOf = (service: LiveService, backend: LiveBackend) => `${service.name} ${backend.name}`;

class Monitor {
  readonly alarm = new Alarm();
  readonly #prober: Prober;
  readonly #finished = new Set<Target>();
  readonly #allDown = new Set<string>();
  #targets = new Map<string, Target>();
  #inFlight = 0;
  #tables: Tables | undefined;
  #hops: { hops: Hops; readAt: number } | undefined;

  constructor(
    readonly member: Member,
    readonly api: Balancer,
  ) {
    this.#prober = new Prober(member);
  }

  /** Returns how long to wait before the next. */
  async tick(): Promise<number> {
    let tables = this.#follow();
    if ([...this.#finished].some(changesState)) {
      await this.member.locked(() => this.#store(this.#follow(), true));
      tables = this.#follow();
    } else this.#store(tables, false);
    this.#launch(tables);
    if (this.#inFlight >= MOST_IN_FLIGHT) return IDLE_MS;
    let nextAt = performance.now() + IDLE_MS;
    for (const { dueAt } of this.#targets.values()) nextAt = Math.min(nextAt, dueAt);
    return nextAt - performance.now();
  }

  async close(): Promise<void> {
    await this.#prober.close();
  }

  /** Points the targets at the member that runs now. */
  #follow(): Tables {
    const tables = Tables.of(this.member);
    if (tables === this.#tables) return tables;
    const targets = new Map<string, Target>();
    for (const service of tables.services) {
      const { health } = service.options;
      if (!health) continue;
      for (const backend of service.backends) {
        const key = keyOf(service, backend);
        const target = this.#targets.get(key) ?? { streak: new Streak(), dueAt: 0 };
        targets.set(key, Object.assign(target, { service, backend, health }));
      }
    }
    for (const [key, target] of this.#targets) if (!targets.has(key)) this.#finished.delete(target);
    this.#targets = targets;
    this.#tables = tables;
    for (const service of tables.services) this.#announce(service);
    return tables;
  }

  #launch(tables: Tables): void {
    const now = performance.now();
    const due = [...this.#targets.values()].filter(({ dueAt }) => dueAt <= now).sort((a, b) => a.dueAt - b.dueAt);
    for (const target of due.slice(0, MOST_IN_FLIGHT - this.#inFlight)) {
      if (!this.#hops || now - this.#hops.readAt > HOPS_KEPT_MS) {
        this.#hops = { hops: new Hops(this.member, tables.inSkbMode), readAt: now };
      }
      const { service, backend, health } = target;
      target.dueAt = Infinity;
      this.#inFlight++;
      this.#prober
        .probe(this.#hops.hops, service.options, backend.options, health)
        .then((outcome) => {
          target.outcome = target.streak.record(outcome, health);
          if (this.#targets.get(keyOf(service, backend)) === target) this.#finished.add(target);
        })
        .catch((err) => this.member.log.warn({ err }, `Could not probe ${backend.name}`))
        .finally(() => {
          target.dueAt = now + health.interval * 1000;
          this.#inFlight--;
          this.alarm.ring();
        });
    }
  }

  /** A change of state needs the lock, or a replacement that has already copied the old state would lose it. */
  #store(tables: Tables, isLocked: boolean): void {
    const changed: Target[] = [];
    for (const target of this.#finished) {
      const { backend, health, streak, outcome = 'ok' } = target;
      backend.record.writeUInt32LE(monotonicSeconds(), BACKEND.probedAt);
      backend.record[BACKEND.failure] = outcome === 'ok' ? 0 : keysOf(FAILURES).indexOf(outcome) + 1;
      if (!isLocked || !changesState(target)) continue;
      const [before, after] = [healthOf(backend), streak.after(healthOf(backend), health)];
      backend.record[BACKEND.health] = HEALTHS.indexOf(after);
      if (before === 'down' || after === 'down') changed.push(target);
    }
    this.#finished.clear();
    const services = new Set(changed.map(({ service }) => service));
    for (const service of services) tables.schedule(service);
    for (const target of changed) this.#report(target);
    for (const service of services) this.#announce(service);
  }

  #report({ service, backend }: Target): void {
    const names = { service: service.name, backend: backend.name };
    const failure = failureOf(backend) ?? '';
    if (healthOf(backend) === 'up') {
      this.member.log.info(names, `${backend.name} is up again for ${service.name}`);
      queueMicrotask(() => this.api.emit('backendUp', names));
    } else {
      this.member.log.warn(names, `${backend.name} is down for ${service.name}: ${failure}`);
      queueMicrotask(() => this.api.emit('backendDown', { ...names, failure }));
    }
  }

  #announce(service: LiveService): void {
    const { name, options } = service;
    const isDown = service.backends.length > 0 && isAllDown(service);
    if (isDown === this.#allDown.has(name)) return;
    if (isDown) {
      this.#allDown.add(name);
      this.member.log.error(
        { service: name },
        `All backends of ${name} are down (whenAllDown: ${options.whenAllDown})`,
      );
    } else {
      this.#allDown.delete(name);
      this.member.log.info({ service: name }, `${name} has a backend again`);
    }
    queueMicrotask(() => this.api.emit(isDown ? 'allDown' : 'recovered', { service: name }));
  }
}

function changesState({ backend, health, streak }: Target): boolean {
  return streak.after(healthOf(backend), health) !== healthOf(backend);
}

export async function monitorHealth(context: { member: Member; api: Balancer; signal: AbortSignal }): Promise<void> {
  const { member, api, signal } = context;
  if (member.sandbox) return;
  const monitor = new Monitor(member, api);
  try {
    while (!signal.aborted) {
      const restUntil = performance.now() + TICK_MS;
      await monitor.alarm.sleep(await monitor.tick(), signal, restUntil);
    }
  } finally {
    await monitor.close();
  }
}
