/** The embedding API's handle on one interface's chain. It keeps no state of the chain: the kernel has it all. */

import { type BpfMap, type Folder, isSystemError, Namespace, Program } from '@xdpchain/bpf';
import type { Chain, ChainOptions, ChangePlan, ChangeRequest, MemberSettings, ObjectSettings } from '../api.js';
import { checkOptions } from '../check-options.js';
import { XdpchainError } from '../errors.js';
import { openCounters, readCounters } from '../fused/counters.js';
import { foreignMaps, openForeignMap } from '../libxdp/foreign-maps.js';
import { silentLog } from '../log.js';
import {
  ENGINES,
  type InterfaceStatus,
  LIBXDP_VERSIONS,
  type MemberRef,
  type MemberStats,
  MODES,
  type ProgramStatus,
} from '../model.js';
import type { Metric, Plugin } from '../plugin/contract.js';
import { PluginHost } from '../plugin/host.js';
import { findPluginMember } from '../plugin/member.js';
import { bpffsPath } from '../site/bpffs.js';
import { requirePrivileges } from '../site/privileges.js';
import { type ChainSite, interfaceSite } from '../site/site.js';
import type { PluginOrigin } from '../store/manifest.js';
import { CHAIN_OPTIONS, MEMBER_SETTINGS, OBJECT_SETTINGS } from './arguments.js';
import { commit } from './commit.js';
import { createHooks } from './hooks.js';
import type { TransactionHost } from './request.js';
import { attachedIds, type ChainState, findMember, homeOf, readState, toProgramStatus, toStatus } from './state.js';
import type { Outcome, RequestSource } from './transaction.js';
import { watchChain } from './watch.js';

export class ChainHandle implements Chain, TransactionHost {
  readonly interface: string;
  readonly hooks = createHooks();
  readonly plugins: PluginHost;
  readonly #holds = new Map<string, Folder>();
  readonly #watchers = new Set<() => void>();
  readonly #pending = new Set<Promise<unknown>>();
  #closing: Promise<void> | undefined;
  #closed = false;

  constructor(
    readonly site: ChainSite,
    readonly options: ChainOptions,
  ) {
    this.interface = site.link().name;
    this.plugins = new PluginHost({ site, options, change: (request) => this.change(request) });
  }

  async use(plugin: Plugin | string, options?: unknown, settings: MemberSettings = {}): Promise<never> {
    checkOptions('The settings of use()', settings, MEMBER_SETTINGS);
    const { requested } = await this.#commit({ add: [{ ...settings, plugin, options }] });
    const { member, wanted } = firstRequested(requested.filter(({ wanted }) => wanted.source !== null));
    return (await this.plugins.use(member, wanted.source?.plugin)) as never;
  }

  async load(object: string | Uint8Array, settings: ObjectSettings = {}): Promise<ProgramStatus> {
    checkOptions('The settings of load()', settings, OBJECT_SETTINGS);
    const { requested } = await this.#commit({ add: [{ ...settings, object }] });
    const { engine, programs, offloaded } = this.status();
    if (requested.length > 0 || (engine !== 'plain' && !offloaded))
      return toProgramStatus(firstRequested(requested).member);
    return { ...(programs[0] as ProgramStatus), ...offloaded };
  }

  async remove(member: MemberRef): Promise<void> {
    await this.#commit({ remove: [member] });
  }

  async change(request: ChangeRequest): Promise<ChangePlan> {
    return (await this.#commit(request)).summary;
  }

  async plugin(plugin: Plugin | string, memberName?: string): Promise<never> {
    const name = typeof plugin === 'string' ? plugin : (memberName ?? this.plugins.nameOf(plugin));
    const member = findPluginMember(this.state(), name);
    return (await this.plugins.use(member, typeof plugin === 'string' ? undefined : plugin)) as never;
  }

  findPlugin(origin: PluginOrigin): Promise<Plugin> {
    return this.plugins.find(origin);
  }

  state(): ChainState {
    this.checkOpen();
    return readState(this.site);
  }

  status(): InterfaceStatus {
    return toStatus(this.state());
  }

  stats(): MemberStats[] | null {
    return this.readPins((state) => {
      if (!state.counters) return null;
      using counters = openCounters(homeOf(state));
      return state.members.filter(({ decides }) => decides).map((member) => readCounters(counters, member));
    });
  }

  async metrics(): Promise<Record<string, Metric[]>> {
    return Object.fromEntries(await this.plugins.ask(this.state(), 'metrics'));
  }

  maps(ref: MemberRef): string[] {
    return this.readPins((state) => {
      const member = findMember(state, ref);
      if (member.revision === null) return [...foreignMaps(member).keys()];
      return Object.keys(homeOf(state).revision(member).record.maps);
    });
  }

  openMap<Key, Value>(ref: MemberRef, name: string): BpfMap<Key, Value> {
    return this.readPins((state) => {
      const member = findMember(state, ref);
      if (member.revision === null) return openForeignMap(member, name);
      return homeOf(state).revision(member).openMap(name, member.twins, member.name);
    });
  }

  openProgram(ref?: MemberRef): Program {
    return this.readPins((state) => {
      const member = ref === undefined ? undefined : findMember(state, ref);
      // An freplace program can't be run alone, as the plain one on the same maps can.
      if (member?.placement === 'freplace' && member.revision !== null) {
        return homeOf(state).revision(member).primary.openProgram(member.functionName);
      }
      if (member) return Program.fromId(member.id);
      if (state.program) return Program.fromId(state.program.id);
      throw new XdpchainError('NO_PROGRAM', `No XDP program loaded on ${this.interface}.`);
    });
  }

  watch(listener: (status: InterfaceStatus) => void): () => void {
    if (typeof listener !== 'function') throw new XdpchainError('USAGE', 'watch() takes a function to call.');
    const stopWatching = watchChain(this.site, this.status(), listener);
    const stop = () => {
      this.#watchers.delete(stop);
      stopWatching();
    };
    this.#watchers.add(stop);
    return stop;
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  checkOpen(): void {
    if (this.#closed) throw new XdpchainError('CLOSED', `This handle on ${this.interface} has been closed.`);
  }

  /** Reads without the lock, and again if the pins were retired meanwhile. */
  readPins<Result>(read: (state: ChainState) => Result): Result {
    for (;;) {
      const state = this.state();
      try {
        return read(state);
      } catch (error) {
        if (!isSystemError(error, 'ENOENT') || attachedIds(this.site.link()) === attachedIds(state.link)) throw error;
      }
    }
  }

  /** Takes over what a transaction has made for this handle. */
  async adopt({ requested, holds }: Outcome): Promise<void> {
    for (const [identity, hold] of holds) {
      this.#holds.get(identity)?.close();
      this.#holds.set(identity, hold);
    }
    await this.plugins.settle(requested);
  }

  /** Frees what the site holds, after everything else. */
  protected release(): void {
    this.site.namespace.close();
  }

  async #commit(source: RequestSource): Promise<Outcome> {
    this.checkOpen();
    const work = commit([{ host: this, source }]).then(async ([outcome]) => {
      await this.adopt(outcome as Outcome);
      return outcome as Outcome;
    });
    this.#pending.add(work);
    return work.finally(() => this.#pending.delete(work));
  }

  async #close(): Promise<void> {
    try {
      for (const stop of this.#watchers) stop();
      await Promise.allSettled(this.#pending);
      await this.plugins.close();
      await this.#removeTemporaryMembers();
    } finally {
      this.#closed = true;
      for (const hold of this.#holds.values()) hold.close();
      this.release();
    }
  }

  async #removeTemporaryMembers(): Promise<void> {
    if (this.#holds.size === 0 || !this.site.namespace.findInterface(this.interface)) return;
    const held = ({ members }: ChainState) =>
      members.filter(({ temporary, identity }) => temporary && this.#holds.has(identity));
    // Forced, so that no plugin's hook can keep them there.
    const source = (state: ChainState) => ({ remove: held(state).map(({ id }) => id), force: true });
    if (held(this.state()).length > 0) await commit([{ host: this.#hostForLeaving(), source }]);
  }

  /** Leaving must not switch the mode or the engine back to those that this handle was opened with. */
  #hostForLeaving(): TransactionHost {
    return { site: this.site, hooks: this.hooks, options: {}, findPlugin: (origin) => this.findPlugin(origin) };
  }
}

function firstRequested(requested: Outcome['requested']): Outcome['requested'][number] {
  if (requested[0]) return requested[0];
  throw new XdpchainError('VETOED', 'A hook took the member out of the change.');
}

function checkChoice<Choice>(what: string, value: Choice | undefined, choices: readonly Choice[]): void {
  if (value === undefined || choices.includes(value)) return;
  throw new XdpchainError('USAGE', `The ${what} is one of ${choices.join(', ')}; not "${value}".`);
}

/** Opens an interface's chain, whether it has one yet or not. Nothing changes until a method is called. */
export async function openChain(interfaceName: string, options: ChainOptions = {}): Promise<Chain> {
  if (typeof interfaceName !== 'string') throw new XdpchainError('USAGE', "openChain() takes an interface's name.");
  checkOptions('openChain()', options, CHAIN_OPTIONS);
  checkChoice('mode', options.mode, MODES);
  checkChoice('engine', options.engine, ENGINES);
  checkChoice('libxdp version', options.libxdpVersion, LIBXDP_VERSIONS);
  requirePrivileges();
  const namespace = Namespace.open(options.netns);
  try {
    const log = (options.logger ?? silentLog).child({ interface: interfaceName });
    return new ChainHandle(interfaceSite(namespace, interfaceName, bpffsPath(options.bpffs), log), options);
  } catch (error) {
    namespace.close();
    throw error;
  }
}

/** Changes several chains together: all are staged before any is swapped, and a failure puts every one back. */
export async function changeChains(changes: { chain: Chain; request: ChangeRequest }[]): Promise<ChangePlan[]> {
  const handles = changes.map(({ chain }) => chain as unknown as ChainHandle);
  for (const handle of handles) handle.checkOpen();
  const outcomes = await commit(
    changes.map(({ request }, index) => ({ host: handles[index] as ChainHandle, source: request })),
  );
  for (const [index, outcome] of outcomes.entries()) await handles[index]?.adopt(outcome);
  return outcomes.map(({ summary }) => summary);
}
