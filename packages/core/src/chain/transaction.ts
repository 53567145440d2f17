/** One change of one chain: lock, read, plan, load and pin, swap, sweep. Until the swap, packets see none of it. */

import { type Folder, Program, unless } from '@xdpchain/bpf';
import type { ChangePlan, ChangeRequest } from '../api.js';
import { type Dispatcher, loadEngine } from '../engine.js';
import { retireDispatcher } from '../libxdp/pins.js';
import { blaming } from '../member/blame.js';
import { stageMember } from '../member/stage.js';
import type { Wanted } from '../member/wanted.js';
import type { Mode } from '../model.js';
import { uniqueName } from '../store/files.js';
import type { Home } from '../store/home.js';
import type { Member } from '../store/manifest.js';
import { checkRequest } from './arguments.js';
import { type Attachment, LostRace, replaceProgram } from './attach.js';
import { syncCompanions } from './companions.js';
import { ChangeHooks } from './hooks.js';
import { type LockedChain, lockChain } from './locking.js';
import { loadPlain, plainProgramOf, skipsDispatcher } from './plain.js';
import type { Plan } from './plan.js';
import { RequestReader, type TransactionHost } from './request.js';
import { type ChainState, NO_CHAIN, readState } from './state.js';
import { compareMembers } from './steps.js';
import { sweep } from './sweep.js';

/** A request, or a way to make one from the chain as it is under the lock. */
export type RequestSource = ChangeRequest | ((state: ChainState) => ChangeRequest);

export interface Outcome {
  summary: ChangePlan;
  /** The members that the request named, as they run now. */
  requested: { member: Member; wanted: Wanted }[];
  /** The locks that mark temporary members as wanted, by identity. */
  holds: Map<string, Folder>;
}

interface Planned {
  state: ChainState;
  plan: Plan;
  isCarriedOut: boolean;
}

export class Transaction {
  readonly #reader: RequestReader;
  readonly #hooks: ChangeHooks;
  readonly #programs: Program[] = [];
  readonly #holds = new Map<string, Folder>();
  readonly #swaps: { from: Attachment | null; to: Attachment | null }[] = [];
  readonly #identities = new Map<string, Wanted>();
  #swapped = 0;
  #locked: LockedChain | undefined;
  #planned: Planned | undefined;
  #members: Member[] = [];
  #dispatcher: Dispatcher | undefined;

  constructor(
    readonly host: TransactionHost,
    readonly source: RequestSource,
  ) {
    this.#hooks = new ChangeHooks(host.hooks, host.site.log);
    this.#reader = new RequestReader(host, this.#hooks);
  }

  /** Does everything but the swap. Whether it fails or not, `finish()` must follow. */
  async stage(): Promise<void> {
    const { site, options } = this.host;
    if (typeof this.source !== 'function') checkRequest(this.source);
    const given = typeof this.source === 'function' ? undefined : this.source;
    let state = readState(site);
    const specs = [...(given?.add ?? []), ...(given?.exactly ?? [])];
    // Bad input is refused before anything is mounted or made. A replacement may depend on what it replaces.
    for (const spec of specs) if (!spec.replace) await this.#reader.describe(spec, state);
    const isPlain = specs.length > 0 && !site.sandbox && skipsDispatcher(options.mode);
    const needsHome = state.home !== null || site.sandbox || (specs.length > 0 && !isPlain);
    if (needsHome && !given?.dryRun) {
      this.#locked = await lockChain(site);
      state = this.#locked.state;
    }

    const request = await this.#reader.amend(
      typeof this.source === 'function' ? this.source(state) : this.source,
      state,
    );
    if (request !== given) checkRequest(request);
    const plan = await this.#reader.plan(request, state, isPlain);
    this.#planned = { state, plan, isCarriedOut: plan.summary.changed && !given?.dryRun && !request.dryRun };
    this.#members = state.members;
    if (plan.summary.changed) await this.#hooks.veto(plan.summary);
    if (!this.#planned.isCarriedOut) return;

    const running = state.program && state.mode ? this.#open(state.mode, state.program.id) : null;
    if (state.offloaded && plan.detach.includes('offloaded'))
      this.#swaps.push({ from: this.#open('hw', state.offloaded.id), to: null });
    if (plan.detach.includes('attached')) this.#swaps.push({ from: running, to: null });
    this.#members = [];
    if (plan.steps.length === 0 && !site.sandbox) return;
    const program = isPlain
      ? await loadPlain(plainProgramOf(plan), site, state.link, plan.mode)
      : await this.#build(plan, request);
    this.#programs.push(program);
    // An offloaded program runs beside one on the host.
    const from = (running?.mode === 'hw') === (plan.mode === 'hw') ? running : null;
    this.#swaps.push({ from, to: { mode: plan.mode, program } });
  }

  async swap(): Promise<void> {
    const linearMembers = this.#members.flatMap(({ name, frags }) => (frags ? [] : [name]));
    for (const { from, to } of this.#swaps) {
      const swap = () => replaceProgram(this.host.site, (this.#planned as Planned).state.link, from, to, linearMembers);
      await ((to && this.#dispatcher?.attach?.(swap)) ?? swap());
      this.#swapped++;
    }
  }

  /** Puts back what `swap()` replaced. */
  async revert(): Promise<void> {
    const { site } = this.host;
    for (const { from, to } of this.#swaps.slice(0, this.#swapped).reverse()) {
      const link = site.link();
      const chosen: Mode = link.xdp.native === undefined ? 'skb' : 'native';
      await replaceProgram(site, link, to?.mode === 'unspecified' ? { ...to, mode: chosen } : to, from);
    }
    this.#swapped = 0;
  }

  /** Retires whichever chain doesn't run, and unlocks. It never fails: what it can't remove is left for `clean`. */
  async finish(error?: Error): Promise<void> {
    const { site } = this.host;
    const builtId = this.#planned?.plan.engine === 'libxdp' ? this.#dispatcher?.program.id : undefined;
    this.#dispatcher?.close?.();
    for (const program of this.#programs) program.close();
    if (error) for (const hold of this.#holds.values()) hold.close();
    try {
      await this.#retireLibxdpPins(builtId);
      await this.#sweep();
    } catch (failure) {
      site.log.warn(`Some pins were left behind; "xdpchain clean" removes them. ${(failure as Error).message}`);
    } finally {
      this.#locked?.lock.close();
    }
    if (this.#planned?.isCarriedOut) await this.#hooks.announce(this.#planned.plan.summary, error);
  }

  get outcome(): Outcome {
    const { plan, isCarriedOut } = this.#planned as Planned;
    const requested = this.#members.flatMap((member) => {
      const kept = plan.summary.changed ? undefined : plan.steps.find(({ previous }) => previous === member)?.wanted;
      const wanted = isCarriedOut ? this.#identities.get(member.identity) : kept;
      return wanted && this.#locked ? [{ member, wanted }] : [];
    });
    return { summary: plan.summary, requested, holds: this.#holds };
  }

  /** They lie outside the home, and whoever replaces a dispatcher removes them. */
  async #retireLibxdpPins(builtId: number | undefined): Promise<void> {
    if (!this.#planned) return;
    const { engine, program, link } = this.#planned.state;
    const replacedId = engine === 'libxdp' ? program?.id : undefined;
    const id = this.#swapped > 0 ? replacedId : builtId;
    if (id !== undefined) await retireDispatcher(this.host.site, link.index, id);
  }

  async #sweep(): Promise<void> {
    const { site } = this.host;
    const before = this.#locked?.state ?? this.#planned?.state;
    if (!before) return;
    const link = site.sandbox ? site.link() : site.namespace.findInterface(before.link.index);
    if (link && this.#swapped > 0 && before.readOnly !== null && !this.#locked)
      syncCompanions(site, link.index, null, []);
    if (!this.#locked) return;
    const { home } = this.#locked;
    if (!link) {
      // The interface has gone, or has moved to another namespace with its chain.
      if (!home.isAlive()) await sweep(site, undefined, home, NO_CHAIN);
      return;
    }
    const current = () => (site.sandbox ? site.link() : site.namespace.interface(link.index));
    await sweep(site, link.index, home, readState({ bpffs: site.bpffs, link: current }, link));
  }

  #open(mode: Mode, id: number): Attachment {
    const program = unless(['ENOENT'], () => Program.fromId(id));
    if (!program) throw new LostRace();
    this.#programs.push(program);
    return { mode, program };
  }

  async #build(plan: Plan, { force = false }: ChangeRequest): Promise<Program> {
    const { site, options } = this.host;
    if (!this.#locked) {
      // A hook has added members to a request that had none, or all the members are another tool's.
      this.#locked = await lockChain(site);
      if (this.#locked.state.program?.id !== this.#planned?.state.program?.id) throw new LostRace();
    }
    const { home, state } = this.#locked;
    const { link } = state;
    const context = { site, link, home, force, mode: plan.mode };
    const members: Member[] = [];
    for (const { change, wanted, previous, priority, actions, age, temporary } of plan.steps) {
      const loads = wanted && (change === 'add' || change === 'replace');
      const loaded = loads ? await blaming(wanted.spec, stageMember(wanted, previous, context)) : (previous as Member);
      const identity = previous?.identity ?? uniqueName();
      members.push({
        ...loaded,
        priority,
        actions,
        age,
        temporary,
        identity,
        slot: previous?.slot ?? freeSlot(state.members, members),
      });
      if (wanted) this.#identities.set(identity, wanted);
      if (wanted && temporary && !wanted.inPlace) this.#hold(home, identity);
    }
    members.sort(compareMembers);

    const engine = await loadEngine(plan.engine);
    const dispatcher = await engine.build({
      site,
      link,
      home,
      previous: state,
      members,
      counters: plan.counters,
      libxdpVersion: options.libxdpVersion,
    });
    this.#dispatcher = dispatcher;
    this.#programs.push(dispatcher.program);
    this.#members = dispatcher.members;
    // Companions come before their member and leave after it.
    const leaving = state.home
      ? state.members.filter(({ identity }) => !members.some((member) => member.identity === identity))
      : [];
    if (!site.sandbox) syncCompanions(site, link.index, home, [...members, ...leaving]);
    return dispatcher.program;
  }

  #hold(home: Home, identity: string): void {
    const hold = home.hold(identity);
    if (hold) this.#holds.set(identity, hold);
  }
}

/** One that neither the old chain nor the new one uses, since the old one runs until the swap. */
function freeSlot(old: Member[], next: Member[]): number {
  const taken = new Set([...old, ...next].map(({ slot }) => slot));
  let slot = 0;
  while (taken.has(slot)) slot++;
  return slot;
}
