/** Runs the lifecycle hooks of one change: each plugin's in turn, then the embedder's. */
import { AsyncSeriesBailHook, AsyncSeriesHook, AsyncSeriesWaterfallHook } from 'tapable';
import type { ChainHooks, ChangePlan, ChangeRequest } from '../api.js';
import { XdpchainError } from '../errors.js';
import type { Log } from '../log.js';
import type { InterfaceStatus } from '../model.js';
import type { Plugin } from '../plugin/contract.js';
import { within } from '../plugin/failure.js';

const PATIENCE_SECONDS = 10;

export function createHooks(): ChainHooks {
  return {
    amend: new AsyncSeriesWaterfallHook(['request', 'status']),
    veto: new AsyncSeriesBailHook(['plan']),
    commit: new AsyncSeriesHook(['plan']),
    rollback: new AsyncSeriesHook(['plan', 'error']),
  };
}

/** Hooks run under the chain's lock, so one that hangs must not hold it for ever. */
async function patiently<Result>(owner: string, hook: string, call: () => Result | Promise<Result>): Promise<Result> {
  try {
    return await within(PATIENCE_SECONDS, call);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new XdpchainError(
      'HOOK_FAILED',
      `The ${hook} hook of ${owner} failed: ${reason}. --force skips plugins' hooks.`,
      { cause },
    );
  }
}

export class ChangeHooks {
  readonly #plugins = new Map<string, ChainHooks>();

  constructor(
    readonly embedder: ChainHooks,
    readonly log: Log,
  ) {}

  async enlist(name: string, plugin: Plugin): Promise<void> {
    const owner = `plugin ${name}`;
    if (!plugin.hooks || this.#plugins.has(owner)) return;
    const hooks = createHooks();
    await patiently(owner, 'set-up', () => plugin.hooks?.(hooks, this.log.child({ plugin: name })));
    this.#plugins.set(owner, hooks);
  }

  async amend(request: ChangeRequest, status: InterfaceStatus): Promise<ChangeRequest> {
    let amended = request;
    for (const [owner, { amend }] of this.#tapping('amend'))
      amended = await patiently(owner, 'amend', () => amend.promise(amended, status));
    return amended;
  }

  async veto(plan: ChangePlan): Promise<void> {
    for (const [owner, { veto }] of this.#tapping('veto')) {
      const reason = await patiently(owner, 'veto', () => veto.promise(plan));
      if (reason)
        throw new XdpchainError('VETOED', `The change to ${plan.interface} was refused by ${owner}: ${reason}`);
    }
  }

  /** Tells of the commit or, given an error, of the rollback. */
  async announce(plan: ChangePlan, error?: Error): Promise<void> {
    const hook = error ? 'rollback' : 'commit';
    for (const [owner, { commit, rollback }] of this.#tapping(hook)) {
      const call = () => (error ? rollback.promise(plan, error) : commit.promise(plan));
      await patiently(owner, hook, call).catch((failure: Error) => this.log.warn(failure.message));
    }
  }

  #tapping(hook: keyof ChainHooks): [string, ChainHooks][] {
    const all: [string, ChainHooks][] = [...this.#plugins, ['the embedding program', this.embedder]];
    return all.filter(([, hooks]) => hooks[hook].isUsed());
  }
}
