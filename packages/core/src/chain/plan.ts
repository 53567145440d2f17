/** Works out what a request changes. Pure: it touches neither the kernel nor files. */
import type { ChangePlan, PlannedMember } from '../api.js';
import type { EngineName } from '../engine.js';
import { XdpchainError } from '../errors.js';
import type { Mode } from '../model.js';
import { type ChainState, findMember, unusableChain } from './state.js';
import { compareMembers, type PlanInput, Planner, pluginOf, type Step, unchanged } from './steps.js';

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

const pluginOfStep = ({ wanted, previous }: Step) => (wanted ? pluginOf(wanted) : (previous?.plugin?.name ?? null));

/** A plugin's commands must know which member they mean. Temporary ones, such as those of `logger tail`, don't count. */
function checkPluginsOnce(steps: Step[], interfaceName: string): void {
  for (const step of steps) {
    const plugin = pluginOfStep(step);
    const isTwin = (other: Step) => pluginOfStep(other) === plugin && !other.temporary && !step.temporary;
    const rival = plugin && steps.find((other) => other !== step && (other.name === step.name || isTwin(other)));
    if (!rival) continue;
    const rule = rival.name === step.name ? `only one member named ${step.name}` : `plugin ${plugin} only once`;
    const running = [step, rival].find(({ previous }) => previous);
    const how = running?.name === plugin || rival.name === step.name ? '' : ` --name ${running?.name}`;
    const fix = running ? `To change the running one, use --replace${how}.` : 'This change adds two.';
    throw new XdpchainError('MEMBER_EXISTS', `${interfaceName} can have ${rule}. ${fix}`);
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
  const switching = settings.temporary
    ? ''
    : ', or add --force to switch; the kernel runs no program for a moment in between';
  throw new XdpchainError(
    'MODE_CONFLICT',
    `${state.link.name} runs XDP in ${running} mode, not ${mode}. Leave the mode out${switching}.`,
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

function toPlanned(step: Step): PlannedMember {
  const { name, change, differences, priority, actions } = step;
  return { name, change, differences, priority, actions, plugin: pluginOfStep(step) };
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
