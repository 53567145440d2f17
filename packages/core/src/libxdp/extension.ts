/** Our own members as freplace programs: their stored objects, loaded again on the same maps. */
import { isSystemError, MapType, type Program, ProgramFlag, type ProgramSettings, ProgramType } from '@xdpchain/bpf';
import type { BuildRequest, MemberOutline } from '../engine.js';
import { XdpchainError } from '../errors.js';
import { reload } from '../member/reload.js';
import { switchTwins } from '../member/twins.js';
import { bindManifest, type Member, type Twins } from '../store/manifest.js';
import type { Role } from './read.js';

export function rolesOf({ decides, observes }: MemberOutline): Role[] {
  return [...(decides ? ['program' as const] : []), ...(observes ? ['observer' as const] : [])];
}

/** A program's manifest can't change, so what differs must be among the things that the dispatcher holds. */
export function canKeep(running: Member, next: Member): boolean {
  const isSamePlace = running.priority === next.priority && running.actions.join() === next.actions.join();
  return running.revision === next.revision && running.temporary === next.temporary && (next.decides || isSamePlace);
}

type Targets = Map<Role, NonNullable<ProgramSettings['target']>>;

export interface Extensions {
  /** The caller closes them. */
  programs: Map<Role, Program>;
  twins: Twins;
}

async function loadOn(
  twins: Twins,
  member: Member,
  targets: Targets,
  { home, site }: BuildRequest,
): Promise<Extensions> {
  const revision = home.revision(member);
  const nameOf = (role: Role) => revision.record[role] as string;
  await switchTwins(revision, member, twins, site.namespace);
  // They keep their own frags flag whatever the dispatcher's, and so their maps, whoever rebuilds the chain.
  const kind = { type: ProgramType.extension, expectedAttachType: 0, flags: member.frags ? ProgramFlag.xdpFrags : 0 };
  const settings = Object.fromEntries([...targets].map(([role, target]) => [nameOf(role), { ...kind, target }]));
  using loaded = await reload(revision, settings, { twins });
  const members: Member[] = [{ ...member, placement: 'freplace', twins }];
  for (const program of loaded.programs.values()) {
    bindManifest(program, {
      home: home.name,
      bpffs: home.bpffs,
      frags: member.frags,
      counters: false,
      pins: [],
      members,
    });
    home.add('anchors', `${program.id}`);
  }
  return {
    twins,
    programs: new Map([...targets.keys()].map((role) => [role, loaded.program(nameOf(role)).duplicate()])),
  };
}

export async function loadExtensions(member: Member, targets: Targets, request: BuildRequest): Promise<Extensions> {
  const { record, primary } = request.home.revision(member);
  using plain = primary.openProgram(member.functionName);
  if (plain.info().btfId === 0) {
    const message = `The libxdp engine needs BTF, and ${record.label} has none. Compile it with -g, or use --engine fused.`;
    throw new XdpchainError('OBJECT_INVALID', message);
  }
  if (member.twins === 'extension') return loadOn('extension', member, targets, request);
  try {
    return await loadOn(null, member, targets, request);
  } catch (error) {
    // A program array's users must agree on their attach type. An freplace program's is XDP on 6.1, and none on 6.12.
    const hasProgramArray = Object.values(record.maps).some(({ type }) => type === MapType.prog_array);
    if (!hasProgramArray || !isSystemError((error as Error).cause, 'EINVAL')) throw error;
    return loadOn('extension', member, targets, request);
  }
}
