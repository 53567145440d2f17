/** The plugins that one chain handle has in use: their handles and their services. */
import { BpfObject } from '@xdpchain/bpf';
import type { ChainState } from '../chain/state.js';
import type { Outcome } from '../chain/transaction.js';
import { XdpchainError } from '../errors.js';
import type { Finding } from '../model.js';
import type { Member, PluginOrigin } from '../store/manifest.js';
import type { Metric, Plugin } from './contract.js';
import { asPlugin, within } from './failure.js';
import { type MemberHost, RunningMember } from './member.js';
import { originOf, resolveOrigin } from './resolve.js';
import { Supervisor } from './services.js';

/** Half of what Prometheus allows a scrape by default. */
const ANSWER_SECONDS = 5;

interface InUse {
  plugin: Plugin;
  member: RunningMember;
  api: unknown;
  services: Map<string, Supervisor>;
}

interface Answers {
  metrics: Metric[];
  doctor: Finding[];
}

/** Code of one version may drive a member of another only while their maps agree. */
function checkLayouts(plugin: Plugin, running: RunningMember): void {
  const { member, revision, state } = running.refresh();
  const installed = originOf(plugin);
  if (installed.name !== member.plugin?.name) {
    throw new XdpchainError(
      'MEMBER_NOT_FOUND',
      `${member.name} on ${state.link.name} is not plugin ${installed.name}.`,
    );
  }
  if (installed.version === member.plugin.version) return;
  const { maps } = revision.record;
  const changed = BpfObject.open(plugin.object).maps.find(
    ({ name, layout, isData }) => !isData && maps[name]?.layout !== layout,
  );
  if (!changed) return;
  throw new XdpchainError(
    'PLUGIN_INCOMPATIBLE',
    `${state.link.name} runs ${member.name} ${member.plugin.version}, whose map ${changed.name} differs in the installed ` +
      `${installed.version}. Upgrade it: xdpchain load ${state.link.name} ${installed.name} --replace`,
  );
}

export class PluginHost {
  readonly #inUse = new Map<string, InUse>();
  /** Plugins that the caller has given, by package, so that they need not be found again. */
  readonly #given = new Map<string, Plugin>();
  readonly #retiring = new Set<Promise<unknown>>();

  constructor(readonly host: MemberHost) {}

  nameOf(plugin: Plugin): string {
    return originOf(plugin).name;
  }

  async find(origin: PluginOrigin): Promise<Plugin> {
    return this.#given.get(origin.package) ?? resolveOrigin(origin, this.host.options.pluginPaths);
  }

  /** Gives the plugin's handle, and runs its services. */
  async use(member: Member, plugin: Plugin | undefined): Promise<unknown> {
    const inUse = await this.#open(member, plugin);
    this.#startServices(inUse);
    return inUse.api;
  }

  /** Follows a change that went through this handle. The chain has changed by now, so a failure is only logged. */
  async settle(requested: Outcome['requested']): Promise<void> {
    for (const [name, inUse] of this.#inUse) {
      if (this.#isRunning(inUse)) continue;
      this.#inUse.delete(name);
      // Not awaited: the change may come from the very service that is being stopped.
      const retiring: Promise<unknown> = this.#retire(inUse).then(() => this.#retiring.delete(retiring));
      this.#retiring.add(retiring);
    }
    for (const { member, wanted } of requested) {
      const plugin = wanted.source?.plugin;
      if (plugin) this.#given.set(originOf(plugin).package, plugin);
      if (!plugin?.services || this.host.options.services === false || wanted.inPlace) continue;
      await this.use(member, plugin).catch((error: Error) => this.host.site.log.error(error.message));
    }
  }

  /** Asks every plugin in the chain. One that fails is passed to `onFailure`, and left out. */
  async ask<Question extends keyof Answers>(
    state: ChainState,
    question: Question,
    onFailure = (name: string, error: Error) =>
      this.host.site.log.warn(`No ${question} from ${name}. ${error.message}`),
  ): Promise<[string, Answers[Question]][]> {
    const answers: [string, Answers[Question]][] = [];
    for (const running of state.members.filter(({ plugin }) => plugin !== null)) {
      try {
        const { plugin, member, api } = await this.#open(running, undefined);
        const answer = await within(ANSWER_SECONDS, () => plugin[question]?.({ member, api }));
        answers.push([running.name, (answer ?? []) as Answers[Question]]);
      } catch (error) {
        onFailure(running.name, error as Error);
      }
    }
    return answers;
  }

  async close(): Promise<void> {
    for (const inUse of this.#inUse.values()) await this.#retire(inUse);
    this.#inUse.clear();
    await Promise.all(this.#retiring);
  }

  /** It also lets go of maps that the member no longer has. */
  #isRunning({ member }: InUse): boolean {
    try {
      member.refresh();
      return true;
    } catch (error) {
      return !(error instanceof XdpchainError && error.code === 'MEMBER_NOT_FOUND');
    }
  }

  async #open({ name, plugin: origin }: Member, given: Plugin | undefined): Promise<InUse> {
    const plugin = given ?? (await this.find(origin as PluginOrigin));
    const known = this.#inUse.get(name);
    if (known?.plugin === plugin) return known;
    const member = new RunningMember(
      this.host,
      plugin,
      name,
      this.host.site.log.child({ plugin: this.nameOf(plugin) }),
    );
    checkLayouts(plugin, member);
    const inUse: InUse = { plugin, member, api: undefined, services: new Map() };
    try {
      inUse.api = plugin.api?.(member);
    } catch (error) {
      await member.close();
      await asPlugin(name, 'make its handle', () => Promise.reject(error));
    }
    this.#inUse.set(name, inUse);
    this.#given.set(originOf(plugin).package, plugin);
    if (known) await this.#retire(known);
    return inUse;
  }

  #startServices({ plugin, member, api, services }: InUse): void {
    for (const [name, run] of Object.entries(this.host.options.services === false ? {} : (plugin.services ?? {}))) {
      if (services.get(name)?.finished === false) continue;
      services.set(name, new Supervisor(member, name, (signal) => run({ member, api, signal })));
    }
  }

  async #retire({ services, member }: InUse): Promise<void> {
    await Promise.all([...services.values()].map((service) => service.stop()));
    await member.close();
  }
}
