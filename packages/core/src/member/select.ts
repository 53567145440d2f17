/** Which program of an object joins a chain, and with what defaults. */
import { AttachType, type BpfObject, BtfKind, type ProgramSpec, ProgramType } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { ACTIONS, type Action, DEFAULT_PRIORITY } from '../model.js';

export interface RunConfig {
  priority: number;
  actions: Action[];
}

export function isForMap({ type, expectedAttachType }: Pick<ProgramSpec, 'type' | 'expectedAttachType'>): boolean {
  const attachTypes: number[] = [AttachType.xdpDevmap, AttachType.xdpCpumap];
  return type === ProgramType.xdp && attachTypes.includes(expectedAttachType);
}

/** An old section name, such as `filter` or `xdp_drop`, tells libbpf no type. */
export function isChainable(program: ProgramSpec): boolean {
  return (program.type === ProgramType.xdp || program.type === ProgramType.unspecified) && !isForMap(program);
}

export function selectProgram(object: BpfObject, choice: { program?: string; section?: string } = {}): ProgramSpec {
  const { label } = object;
  // Some versions of libbpf take a lone function there for a program, and later ones don't.
  const programs = object.programs.filter(({ section }) => section !== '.text');
  if (programs.length === 0) {
    throw new XdpchainError(
      'OBJECT_OUTDATED',
      `${label} has no program outside .text, where libbpf no longer looks. Put SEC("xdp") before its main function and recompile.`,
    );
  }
  const { program: name, section } = choice;
  if (name !== undefined && section !== undefined) {
    throw new XdpchainError('USAGE', 'Choose a program by its name or by its section, not both.');
  }
  const isNamed = name !== undefined || section !== undefined;
  const found = programs.find((spec) => (isNamed ? spec.name === name || spec.section === section : isChainable(spec)));
  if (found && !isForMap(found)) return found;
  let wanted = 'XDP program for an interface';
  if (isNamed && !found) wanted = name === undefined ? `section "${section}"` : `program "${name}"`;
  const choices = programs.map((spec) => `${spec.name} (section ${spec.section})`).join(', ');
  const problem = found ? `${found.name} in ${label} is for a devmap or a cpumap` : `There is no ${wanted} in ${label}`;
  throw new XdpchainError('NOT_IN_OBJECT', `${problem}. It has: ${choices}.`);
}

/** Reads libxdp's `XDP_RUN_CONFIG`. XDP_PASS goes on down the chain unless it is set to 0. */
export function readRunConfig({ btf, label }: BpfObject, functionName: string): RunConfig {
  const variable = btf
    ?.find(BtfKind.section, '.xdp_run_config')
    ?.fields.find(({ name }) => name === `_${functionName}`);
  const values = new Map<string, number>([['XDP_PASS', 1]]);
  for (const { name, typeId } of btf && variable ? btf.resolve(variable.typeId).fields : []) {
    const value = btf?.declaredNumber(typeId);
    if (value === undefined || !['priority', ...ACTIONS].includes(name)) {
      throw new XdpchainError(
        'OBJECT_INVALID',
        `XDP_RUN_CONFIG(${functionName}) in ${label} has "${name}". It takes __uint(priority, N) and __uint(XDP_PASS, 1) and the like.`,
      );
    }
    values.set(name, value);
  }
  return {
    priority: values.get('priority') ?? DEFAULT_PRIORITY,
    actions: ACTIONS.filter((action) => values.get(action)),
  };
}
