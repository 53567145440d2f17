/** Works out what a request changes. Pure: it touches neither the kernel nor files. */
import type { ChangePlan, ChangeRequest, PlannedMember } from '../api.js';
import type { EngineName } from '../engine.js';
import { XdpchainError } from '../errors.js';
import type { Wanted } from '../member/wanted.js';
import type { Action, EngineChoice, Mode } from '../model.js';
import type { Member } from '../store/manifest.js';
import { type ChainState, findMember, unusableChain } from './state.js';

type Ordered = Pick<Member, 'decides' | 'priority' | 'functionName' | 'age'>;

export interface Step extends Ordered, Pick<Member, 'name' | 'observes' | 'temporary'> {
  change: PlannedMember['change'];
  differences: string[];
  actions: Action[];
  previous: Member | undefined;
  wanted: Wanted | undefined;
}

export interface Plan {
  /** The members to be, in order. */
  steps: Step[];
  mode: Mode;
  engine: EngineName;
  counters: boolean;
  /** The programs to take off, when there is to be no chain. */
  detach: ('attached' | 'offloaded')[];
  summary: ChangePlan;
}

export interface PlanInput {
  state: ChainState;
  request: ChangeRequest;
  add: Wanted[];
  exactly: Wanted[] | undefined;
  /** Temporary members whose process has gone. */
  orphans: Member[];
  settings: { mode?: Mode; engine?: EngineChoice; temporary?: boolean };
  /** A sandbox has a dispatcher even without members. */
  keepEmpty: boolean;
}

/** As libxdp orders them, with members that only observe at the end. */
export function compareMembers(a: Ordered, b: Ordered): number {
  const byName = Number(a.functionName > b.functionName) - Number(a.functionName < b.functionName);
  return Number(b.decides) - Number(a.decides) || a.priority - b.priority || byName || a.age - b.age;
}

const pluginOf = (wanted: Wanted) => wanted.source?.origin.name ?? null;
const isSameKind = (member: Member, wanted: Wanted) => (member.plugin?.name ?? null) === pluginOf(wanted);

function unchanged(member: Member, change: 'keep' | 'remove'): Step {
  return { ...member, change, differences: [], previous: member, wanted: undefined };
}

function loadDifferences(member: Member, wanted: Wanted): string[] {
  const differing = (['object', 'options', 'files'] as const).filter(
    (part) => member.digests[part] !== wanted.digests[part],
  );
  return member.plugin?.version === wanted.source?.origin.version ? differing : [...differing, 'version'];
}

class Planner {
  /** Running members that no step has claimed yet. */
  remaining: Member[];
  readonly steps: Step[] = [];
  #nextAge: number;

  constructor(readonly input: PlanInput) {
    this.remaining = [...input.state.members];
    this.#nextAge = Math.max(0, ...input.state.members.map(({ age }) => age + 1));
  }

  /** Identical members are paired first, so that an object that is listed twice keeps both. */
  matchExactly(list: Wanted[]): void {
    const candidates = (wanted: Wanted) =>
      this.remaining.filter(
        (member) => member.name === wanted.name && isSameKind(member, wanted) && !this.#isHeld(member),
      );
    const pairs = new Map<Wanted, Member>();
    const tests = [
      (wanted: Wanted, member: Member) => this.#step(wanted, member, false).change === 'keep',
      (wanted: Wanted, member: Member) => loadDifferences(member, wanted).length === 0,
      () => true,
    ];
    for (const test of tests) {
      for (const wanted of list.filter((item) => !pairs.has(item))) {
        const member = candidates(wanted).find((candidate) => test(wanted, candidate));
        if (member) pairs.set(wanted, this.#claim(member));
      }
    }
    for (const wanted of list) this.steps.push(this.#step(wanted, pairs.get(wanted), false));
    this.remaining = this.remaining.filter((member) => this.#isHeld(member));
  }

  add(wanted: Wanted): void {
    const { state } = this.input;
    const replaces = wanted.inPlace || (wanted.spec.replace && this.remaining.some(({ name }) => name === wanted.name));
    const previous = replaces ? this.#claim(findMember({ ...state, members: this.remaining }, wanted.name)) : undefined;
    if (previous && !isSameKind(previous, wanted)) {
      const kind = previous.plugin ? `plugin ${previous.plugin.name}` : 'a plain object';
      throw new XdpchainError('MEMBER_EXISTS', `${wanted.name} on ${state.link.name} is ${kind}. Unload it first.`);
    }
    this.steps.push(this.#step(wanted, previous, true));
  }

  /** Plugins are prepared for one mode. */
  get #switchesMode(): boolean {
    const modes = [this.input.state.mode, this.input.settings.mode];
    return modes.includes('native') && modes.includes('skb');
  }

  #isHeld(member: Member): boolean {
    return member.temporary && !this.input.orphans.includes(member) && !this.input.settings.temporary;
  }

  #claim(member: Member): Member {
    this.remaining = this.remaining.filter((other) => other !== member);
    return member;
  }

  /** An explicit replacement always reloads, and inherits the settings that it doesn't give. */
  #step(wanted: Wanted, previous: Member | undefined, isExplicit: boolean): Step {
    const fallback = isExplicit && previous ? previous : wanted.defaults;
    const { name, priority = fallback.priority, actions = fallback.actions } = wanted;
    const temporary = wanted.inPlace && previous ? previous.temporary : (this.input.settings.temporary ?? false);
    const common = { name, priority, actions, temporary, previous, wanted };
    if (!previous) return { ...wanted, ...common, change: 'add', differences: [], age: this.#nextAge++ };
    const differences = loadDifferences(previous, wanted);
    if (wanted.source && this.#switchesMode) differences.push('mode');
    const reloads = isExplicit || differences.length > 0;
    if (priority !== previous.priority) differences.push('priority');
    if (actions.join() !== previous.actions.join()) differences.push('actions');
    if (temporary !== previous.temporary) differences.push('temporary');
    const inPlace = differences.length > 0 ? 'update' : 'keep';
    return { ...previous, ...common, differences, change: reloads ? 'replace' : inPlace };
  }
}

function checkPluginsOnce(steps: Step[], interfaceName: string): void {
  for (const step of steps) {
    const isPlugin = (other: Step) => Boolean(other.wanted?.source ?? other.previous?.plugin);
    if (!isPlugin(step) || steps.filter(({ name }) => name === step.name).length === 1) continue;
    const message = `${interfaceName} can have only one member named ${step.name}. To change the running one, use --replace.`;
    throw new XdpchainError('MEMBER_EXISTS', message);
  }
}

/** Takes out the members that the request removes, and tells which programs outside a chain it names. */
function applyRemovals(planner: Planner, { state, request }: PlanInput): Plan['detach'] {
  const { remove = [] } = request;
  if (remove === 'all') {
    planner.remaining = [];
    return [...(state.program ? ['attached' as const] : []), ...(state.offloaded ? ['offloaded' as const] : [])];
  }
  return remove.flatMap((ref) => {
    const matches = (program: ChainState['program']) => ref === program?.id || ref === program?.name;
    if (state.engine === 'plain' && matches(state.program)) return ['attached' as const];
    if (matches(state.offloaded)) return ['offloaded' as const];
    const member = findMember(state, ref);
    planner.remaining = planner.remaining.filter((other) => other !== member);
    return [];
  });
}

function chooseMode({ state, request, settings }: PlanInput, staysAttached: boolean): Mode {
  const running = state.mode === 'hw' ? null : state.mode;
  const { mode = running ?? 'native' } = settings;
  if (running === null) return mode;
  if (mode === running || mode === 'unspecified' || !staysAttached) return running;
  if (request.force || request.exactly) return mode;
  throw new XdpchainError(
    'MODE_CONFLICT',
    `${state.link.name} runs XDP in ${running} mode, not ${mode}. Leave the mode out, or add --force to switch; ` +
      'the kernel runs no program for a moment in between.',
  );
}

function checkEngineFits(engine: EngineName, steps: Step[], { state, request, add, exactly }: PlanInput): void {
  const foreign = steps.filter(({ previous, change }) => previous?.revision === null && change !== 'replace');
  if (engine === 'fused' && foreign.length > 0) {
    throw new XdpchainError(
      'FOREIGN_PROGRAM',
      `Another tool loaded ${foreign.map(({ name }) => name).join(', ')} on ${state.link.name}, and the fused engine ` +
        "can't take such programs over. Unload them first, or leave the engine out.",
    );
  }
  // Beside a change of members, counters are only switched off.
  if (engine === 'libxdp' && request.counters && add.length === 0 && !exactly && !request.remove) {
    const message = `The libxdp engine, which ${state.link.name} runs, can't count for each member. The fused engine can.`;
    throw new XdpchainError('ENGINE_UNAVAILABLE', message);
  }
}

function toPlanned({ name, change, differences, priority, actions, wanted, previous }: Step): PlannedMember {
  return {
    name,
    change,
    differences,
    priority,
    actions,
    plugin: wanted ? pluginOf(wanted) : (previous?.plugin?.name ?? null),
  };
}

export function planChange(input: PlanInput): Plan {
  const { state, request, settings } = input;
  const planner = new Planner(input);
  if (state.readOnly !== null) {
    // Members that can't be read can't be carried over, so such a chain goes whole or not at all.
    const displacesAll = request.remove === 'all' || input.exactly !== undefined || input.add.length > 0;
    if (!request.force || !displacesAll) throw unusableChain(state);
    planner.remaining = [];
  }
  const named = applyRemovals(planner, input);
  if (input.exactly) planner.matchExactly(input.exactly);
  for (const wanted of input.add) planner.add(wanted);
  const steps = [...planner.steps, ...planner.remaining.map((member) => unchanged(member, 'keep'))].sort(
    compareMembers,
  );
  checkPluginsOnce(steps, state.link.name);

  const hasChain = steps.length > 0 || input.keepEmpty;
  const displaces = state.engine === 'plain' && state.mode !== 'hw' && (hasChain || input.exactly !== undefined);
  if (displaces && !request.force && !named.includes('attached')) {
    const { name, id } = state.program as NonNullable<ChainState['program']>;
    const message = `${state.link.name} runs ${name} (ID ${id}), which is not part of a chain. To displace it, add --force.`;
    throw new XdpchainError('FOREIGN_PROGRAM', message);
  }

  const runningEngine = state.engine === 'plain' ? null : state.engine;
  const engine = (settings.engine === 'auto' ? undefined : settings.engine) ?? runningEngine ?? 'fused';
  const mode = chooseMode(input, hasChain);
  const counters = hasChain && engine === 'fused' && (request.counters ?? state.counters);
  if (hasChain) checkEngineFits(engine, steps, input);
  const detach = new Set(named);
  if (!hasChain && (runningEngine || displaces)) detach.add('attached');
  if (hasChain && state.mode !== 'hw') detach.delete('attached');

  const removed = state.members.filter((member) => !steps.some(({ previous }) => previous === member));
  const members = [...steps, ...removed.map((member) => unchanged(member, 'remove'))].map(toPlanned);
  const differences = Object.entries({
    mode: hasChain && state.mode !== null && state.mode !== 'hw' && mode !== state.mode,
    engine: hasChain && runningEngine !== null && engine !== runningEngine,
    counters: hasChain && counters !== state.counters,
    foreign: displaces || (state.engine === 'plain' && detach.has('attached')) || detach.has('offloaded'),
  }).flatMap(([name, differs]) => (differs ? [name] : []));
  const changed = detach.size + differences.length > 0 || members.some(({ change }) => change !== 'keep');
  return {
    steps,
    mode,
    engine,
    counters,
    detach: [...detach],
    summary: { interface: state.link.name, members, differences, changed },
  };
}
