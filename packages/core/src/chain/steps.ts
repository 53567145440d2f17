/** Pairs the members that a request wants with those that run, and tells what each needs. Pure. */
import type { ChangeRequest, PlannedMember } from '../api.js';
import { XdpchainError } from '../errors.js';
import type { Wanted } from '../member/wanted.js';
import type { Action, EngineChoice, Mode } from '../model.js';
import type { Member } from '../store/manifest.js';
import { type ChainState, findMember } from './state.js';

type Ordered = Pick<Member, 'decides' | 'priority' | 'functionName' | 'age'>;

export interface Step extends Ordered, Pick<Member, 'name' | 'observes' | 'temporary'> {
  change: PlannedMember['change'];
  differences: string[];
  actions: Action[];
  previous: Member | undefined;
  wanted: Wanted | undefined;
}

export interface ServedRequest extends ChangeRequest {
  /** What a plugin's own commands have changed, such as a drain, stands unless its given options differ. */
  keepOwnUpdates?: boolean;
}

export interface PlanInput {
  state: ChainState;
  request: ServedRequest;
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

export const pluginOf = (wanted: Wanted) => wanted.source?.origin.name ?? null;
const isSameKind = (member: Member, wanted: Wanted) => (member.plugin?.name ?? null) === pluginOf(wanted);

export function unchanged(member: Member, change: 'keep' | 'remove'): Step {
  return { ...member, change, differences: [], previous: member, wanted: undefined };
}

function loadDifferences(member: Member, wanted: Wanted, { keepOwnUpdates }: ServedRequest): string[] {
  const isAsGiven = keepOwnUpdates && member.digests.givenOptions === wanted.digests.options;
  const differing = (['object', 'options', 'files'] as const).filter(
    (part) => member.digests[part] !== wanted.digests[part] && !(part === 'options' && isAsGiven),
  );
  return member.plugin?.version === wanted.source?.origin.version ? differing : [...differing, 'version'];
}

export class Planner {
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
      (wanted: Wanted, member: Member) => loadDifferences(member, wanted, this.input.request).length === 0,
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
    if (temporary && !previous.temporary) {
      const fix = 'Use a handle that is not temporary, or reach a running plugin with chain.plugin().';
      const problem = `${name} on ${this.input.state.link.name} is a lasting member, and would leave with this temporary handle.`;
      throw new XdpchainError('MEMBER_EXISTS', `${problem} ${fix}`);
    }
    const differences = loadDifferences(previous, wanted, this.input.request);
    if (wanted.source && this.#switchesMode) differences.push('mode');
    const reloads = isExplicit || differences.length > 0;
    if (priority !== previous.priority) differences.push('priority');
    if (actions.join() !== previous.actions.join()) differences.push('actions');
    if (temporary !== previous.temporary) differences.push('temporary');
    const inPlace = differences.length > 0 ? 'update' : 'keep';
    return { ...previous, ...common, differences, change: reloads ? 'replace' : inPlace };
  }
}
