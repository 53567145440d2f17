/** Keeps a configuration true: one loop does each reload and repair in turn, as files, links and signals ask for it. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { ChainOptions, ChangePlan } from '../api.js';
import { type Configuration, readConfiguration } from '../config/configuration.js';
import { ConfigurationError } from '../config/problems.js';
import type { Log } from '../log.js';
import type { ListenAddress } from './address.js';
import { FileWatcher } from './file-watcher.js';
import { FollowedNamespace } from './followed-namespace.js';
import { Keeper } from './keeper.js';
import type { Listener } from './listener.js';
import type { ReloadHistory } from './metrics.js';

/** No event tells of a deleted namespace, or of a change to a link that is down. */
const CHECK_MILLISECONDS = 2000;
/** Lets a burst of link events pass, and paces two controllers that undo each other's work. */
const REPAIR_PAUSE_MILLISECONDS = 50;
const RETRY_MILLISECONDS = { first: 1000, most: 60_000 };
const PASSING_FAULTS = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'ENOSPC', 'EAGAIN', 'EBUSY', 'ENODEV', 'CHAIN_BUSY']);

export interface ServiceOptions {
  chainOptions: ChainOptions;
  log: Log;
  metrics?: ListenAddress;
  signal: AbortSignal;
  /** Called once, when the first chain is attached. */
  onReady(attached: string[]): void;
}

function mayPass(error: unknown): boolean {
  return (
    error instanceof Error && (PASSING_FAULTS.has((error as NodeJS.ErrnoException).code ?? '') || mayPass(error.cause))
  );
}

class Retry {
  #pause = 0;
  #due = Number.POSITIVE_INFINITY;

  get pending(): boolean {
    return this.#pause > 0;
  }

  get due(): boolean {
    return performance.now() >= this.#due;
  }

  record(failed: boolean): void {
    this.#pause = failed ? Math.min(RETRY_MILLISECONDS.most, this.#pause * 2 || RETRY_MILLISECONDS.first) : 0;
    this.#due = failed ? performance.now() + this.#pause : Number.POSITIVE_INFINITY;
  }
}

function describeChanges(plans: ChangePlan[]): string {
  const describe = ({ interface: link, members, differences }: ChangePlan): string => {
    const steps = members.filter(({ change }) => change !== 'keep').map(({ change, name }) => `${change} ${name}`);
    return `${link}: ${[...steps, ...differences.map((what) => `switch ${what}`)].join(', ')}`;
  };
  return (
    plans
      .filter(({ changed }) => changed)
      .map(describe)
      .join('; ') || 'no change'
  );
}

export class Service {
  readonly #path: string;
  readonly #options: ServiceOptions;
  readonly #keeper: Keeper;
  readonly #reloadRetry = new Retry();
  readonly #repairRetry = new Retry();
  readonly #reloads: ReloadHistory = {
    successes: 0,
    failures: 0,
    lastSucceeded: false,
    lastSuccessTime: 0,
    lastSeconds: 0,
    repairs: 0,
  };
  #reloadReason: string | undefined;
  #linksChanged = false;
  #wake = (): void => {};

  constructor(path: string, options: ServiceOptions) {
    this.#path = path;
    this.#options = options;
    this.#keeper = new Keeper(options.chainOptions, options.log);
  }

  /** Requests that come during a reload lead to one more. A SIGHUP does more than the others, so none replaces it. */
  reload(reason: string): void {
    if (this.#reloadReason !== 'SIGHUP') this.#reloadReason = reason;
    this.#wake();
  }

  /** Runs until the signal aborts, and leaves the chains running. It fails only if the first load does. */
  async run(): Promise<Readonly<ReloadHistory>> {
    const { chainOptions, signal } = this.#options;
    const namespace = new FollowedNamespace(chainOptions.netns, () => {
      this.#linksChanged = true;
      this.#wake();
    });
    const files = new FileWatcher(() => this.reload('file changed'));
    const wake = (): void => this.#wake();
    const ticker = setInterval(wake, CHECK_MILLISECONDS);
    signal.addEventListener('abort', wake);
    let listener: Listener | undefined;
    try {
      listener = await this.#listen();
      files.watch([this.#path]);
      await this.#load('start', files, namespace);
      await this.#keep(files, namespace);
      return this.#reloads;
    } finally {
      signal.removeEventListener('abort', wake);
      clearInterval(ticker);
      files.close();
      listener?.close();
      await this.#keeper.releaseAll();
      namespace.close();
    }
  }

  async #listen(): Promise<Listener | undefined> {
    const { metrics, log } = this.#options;
    if (!metrics) return undefined;
    const { listen } = await import('./listener.js');
    const keeper = this.#keeper;
    const state = { reloads: this.#reloads, chains: () => keeper.chains(), unready: () => keeper.troubles() };
    const listener = await listen(metrics, state, log);
    log.info({ address: listener.address }, `Metrics are at http://${listener.address}/metrics.`);
    return listener;
  }

  async #keep(files: FileWatcher, namespace: FollowedNamespace): Promise<void> {
    const { signal, log } = this.#options;
    let announced = false;
    while (!signal.aborted) {
      const chains = announced ? [] : [...this.#keeper.chains()];
      const attached = chains.flatMap(([name, chain]) => (chain ? [name] : []));
      if (!announced && (attached.length > 0 || chains.length === 0)) {
        announced = true;
        this.#options.onReady(attached);
      }
      if (!this.#reloadReason && !this.#linksChanged) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
      if (signal.aborted) break;

      const reason = this.#reloadReason ?? (this.#reloadRetry.due ? 'retry' : undefined);
      if (reason) {
        await this.#load(reason, files, namespace).catch((error: Error) => {
          const { code } = error as NodeJS.ErrnoException;
          log.error({ reason, code }, `The reload failed, and the running chains stay. ${error.message}`);
        });
      }
      if (this.#linksChanged && !this.#reloadReason) await sleep(REPAIR_PAUSE_MILLISECONDS);
      // A reload that is waiting puts everything right anyway, unless it fails.
      if (!this.#reloadReason || !this.#reloads.lastSucceeded) await this.#repair(namespace);
    }
  }

  async #load(reason: string, files: FileWatcher, namespace: FollowedNamespace): Promise<void> {
    const start = performance.now();
    const watch = (named: readonly string[]): void =>
      files.watch([this.#path, ...named, ...(this.#keeper.configuration?.files ?? [])]);
    this.#reloadReason = undefined;
    files.acknowledge();
    try {
      const configuration = await this.#read();
      watch(configuration.files);
      if (namespace.refresh()) await this.#keeper.releaseAll();
      const plans = await this.#keeper.apply(configuration, namespace.current, reason !== 'SIGHUP');
      watch([]);
      this.#record(start, undefined);
      this.#options.log.info({ reason }, `${reason === 'start' ? 'Applied' : 'Reloaded'} (${describeChanges(plans)}).`);
    } catch (error) {
      if (error instanceof ConfigurationError) watch(error.files);
      this.#record(start, error);
      throw error;
    }
  }

  /** Metrics need counters, so they are on wherever the file doesn't say otherwise. */
  async #read(): Promise<Configuration> {
    const configuration = await readConfiguration(this.#path, this.#options.chainOptions);
    if (!this.#options.metrics) return configuration;
    const interfaces = configuration.interfaces.map((wanted) => ({ ...wanted, counters: wanted.counters ?? true }));
    return { ...configuration, interfaces };
  }

  #record(start: number, error: unknown): void {
    const reloads = this.#reloads;
    reloads.lastSeconds = (performance.now() - start) / 1000;
    reloads.lastSucceeded = error === undefined;
    reloads[reloads.lastSucceeded ? 'successes' : 'failures']++;
    if (reloads.lastSucceeded) reloads.lastSuccessTime = Date.now() / 1000;
    this.#reloadRetry.record(mayPass(error));
  }

  async #repair(namespace: FollowedNamespace): Promise<void> {
    if (!this.#linksChanged && this.#repairRetry.pending && !this.#repairRetry.due) return;
    this.#linksChanged = false;
    try {
      if (namespace.refresh()) await this.#keeper.releaseAll();
      const { repaired, failed } = await this.#keeper.repair(namespace.current);
      this.#reloads.repairs += repaired;
      this.#repairRetry.record(failed > 0);
    } catch (error) {
      this.#options.log.error(`The interfaces could not be checked. ${(error as Error).message}`);
      this.#repairRetry.record(true);
    }
  }
}
