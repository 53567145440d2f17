/** Our own members as freplace programs: their stored objects, loaded again on the same maps. */
import { type Program, ProgramFlag, type ProgramSettings, ProgramType } from '@xdpchain/bpf';
import type { BuildRequest, MemberOutline } from '../engine.js';
import { XdpchainError } from '../errors.js';
import { switchTwins } from '../fused/linear.js';
import { reload } from '../member/reload.js';
import { bindManifest, type Member } from '../store/manifest.js';
import type { Role } from './read.js';

/** The first is the one that gives the member its ID. */
export function rolesOf({ decides, observes }: MemberOutline): Role[] {
  return [...(decides ? ['program' as const] : []), ...(observes ? ['observer' as const] : [])];
}

/** A program's manifest can't change, so what differs must be among the things that the dispatcher holds. */
export function canKeep(running: Member, next: Member): boolean {
  const isSamePlace = running.priority === next.priority && running.actions.join() === next.actions.join();
  return running.revision === next.revision && running.temporary === next.temporary && (next.decides || isSamePlace);
}

export async function loadExtension(
  member: Member,
  role: Role,
  target: NonNullable<ProgramSettings['target']>,
  { home, site }: BuildRequest,
): Promise<Program> {
  const revision = home.revision(member);
  const name = revision.record[role] as string;
  using plain = revision.primary.openProgram(name);
  if (plain.info().btfId === 0) {
    const message = `The libxdp engine needs BTF, and ${revision.record.label} has none. Compile it with -g, or use --engine fused.`;
    throw new XdpchainError('OBJECT_INVALID', message);
  }
  // It keeps its own frags flag whatever the dispatcher's, and so its own maps, whoever rebuilds the chain.
  if (member.linear) await switchTwins(revision, false, site.namespace);
  const flags = member.frags ? ProgramFlag.xdpFrags : 0;
  using loaded = await reload(revision, {
    [name]: { type: ProgramType.extension, expectedAttachType: 0, flags, target },
  });
  const program = loaded.program(name);
  const members: Member[] = [{ ...member, placement: 'freplace', linear: false }];
  bindManifest(program, {
    home: home.name,
    bpffs: home.bpffs,
    frags: member.frags,
    counters: false,
    pins: [],
    members,
  });
  home.add('anchors', `${program.id}`);
  return program.duplicate();
}
