/** Turns a request into a plan: finds its objects and plugins, and lets the hooks amend it. It loads nothing. */
import type { ChainHooks, ChainOptions, ChangeRequest, MemberSpec } from '../api.js';
import { loadEngine } from '../engine.js';
import { blaming } from '../member/blame.js';
import { describeMember, type Wanted } from '../member/wanted.js';
import type { Plugin } from '../plugin/contract.js';
import type { ChainSite } from '../site/site.js';
import type { PluginOrigin } from '../store/manifest.js';
import type { ChangeHooks } from './hooks.js';
import { plainProgramOf } from './plain.js';
import { type Plan, planChange } from './plan.js';
import { type ChainState, toStatus } from './state.js';

/** What a transaction needs from the handle that it works for. */
export interface TransactionHost {
  readonly site: ChainSite;
  readonly options: ChainOptions;
  readonly hooks: ChainHooks;
  findPlugin(origin: PluginOrigin): Promise<Plugin>;
}

export class RequestReader {
  readonly #described = new Map<MemberSpec, Wanted>();

  constructor(
    readonly host: TransactionHost,
    readonly hooks: ChangeHooks,
  ) {}

  async describe(spec: MemberSpec, { members, home }: ChainState): Promise<Wanted> {
    const runningOptions = (name: string, plugin: string) => {
      const member = members.find((other) => other.name === name && other.plugin?.name === plugin);
      return member && home?.revision(member).record.options;
    };
    const pluginPaths = this.host.options.pluginPaths ?? [];
    const wanted =
      this.#described.get(spec) ?? (await blaming(spec, describeMember(spec, { pluginPaths, runningOptions })));
    this.#described.set(spec, wanted);
    return wanted;
  }

  async #describeAll(specs: MemberSpec[], state: ChainState, force: boolean | undefined): Promise<Wanted[]> {
    const all: Wanted[] = [];
    // Copied, so that a spec that is listed twice gives two members.
    for (const spec of specs) all.push({ ...(await this.describe(spec, state)) });
    for (const { source } of force ? [] : all) if (source) await this.hooks.enlist(source.origin.name, source.plugin);
    return all;
  }

  async amend(request: ChangeRequest, state: ChainState): Promise<ChangeRequest> {
    for (const { plugin: origin } of request.force || state.readOnly ? [] : state.members) {
      if (!origin?.hasHooks) continue;
      // A chain must stay changeable after a plugin's package has gone.
      const plugin = await this.host.findPlugin(origin).catch((error: Error) => {
        this.host.site.log.warn(`The hooks of ${origin.name} are skipped. ${error.message}`);
      });
      if (plugin) await this.hooks.enlist(origin.name, plugin);
    }
    await this.#describeAll([...(request.add ?? []), ...(request.exactly ?? [])], state, request.force);
    return this.hooks.amend(request, toStatus(state));
  }

  async plan(request: ChangeRequest, state: ChainState, isPlain: boolean): Promise<Plan> {
    const { site, options } = this.host;
    const plan = planChange({
      state,
      request,
      add: await this.#describeAll(request.add ?? [], state, request.force),
      exactly: request.exactly && (await this.#describeAll(request.exactly, state, request.force)),
      orphans: state.members.filter((member) => state.home?.isOrphan(member)),
      settings: options,
      keepEmpty: site.sandbox,
    });
    if (
      plan.engine === 'libxdp' &&
      plan.summary.changed &&
      plan.steps.length > 0 &&
      (request.counters ?? state.counters)
    ) {
      site.log.warn('The libxdp engine has no counters for each member, so they are off.');
    }
    if (isPlain) plainProgramOf(plan);
    else if (plan.summary.changed && plan.steps.length > 0)
      await (await loadEngine(plan.engine)).check(plan.steps, plan.counters);
    return plan;
  }
}
