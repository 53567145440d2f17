/** Reads from the kernel what runs on an interface. */
import { type NetworkInterface, Program, type ProgramInfo, unless, type XdpMode } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { type LibxdpState, readLibxdp } from '../libxdp/read.js';
import type { InterfaceStatus, MemberRef, ProgramStatus } from '../model.js';
import type { ChainSite } from '../site/site.js';
import { Home } from '../store/home.js';
import { FORMAT_VERSION, type Member, readManifest } from '../store/manifest.js';

export interface AttachedProgram {
  name: string;
  id: number;
  tag: string;
}

/** The part of the state that an engine reads from the attached program. */
export interface EngineState {
  engine: InterfaceStatus['engine'];
  members: Member[];
  frags: boolean;
  counters: boolean;
  /** Null if the chain has no pins of ours, or if they can't be reached. */
  home: Home | null;
  /** The entries of the home's `anchors` and `engine` folders that the chain needs. */
  anchors: string[];
  pins: string[];
  readOnly: string | null;
  libxdp: LibxdpState | null;
}

export interface ChainState extends EngineState {
  link: NetworkInterface;
  mode: XdpMode | null;
  program: AttachedProgram | null;
  offloaded: AttachedProgram | null;
}

export const NO_CHAIN: EngineState = {
  engine: null,
  members: [],
  frags: false,
  counters: false,
  home: null,
  anchors: [],
  pins: [],
  readOnly: null,
  libxdp: null,
};

export const DISPATCHER_NAME = 'xdpchain';

function readFused({ id, name, mapIds }: ProgramInfo, bpffs: string): EngineState | undefined {
  const manifest = name === DISPATCHER_NAME ? readManifest(mapIds) : undefined;
  if (!manifest) return undefined;
  const { version, members, frags, counters, pins } = manifest;
  const state: EngineState = { ...NO_CHAIN, engine: 'fused', members, frags, counters };
  if (version !== FORMAT_VERSION) {
    return { ...state, readOnly: `its format is version ${version}, and this release knows version ${FORMAT_VERSION}` };
  }
  // The same bpffs may be mounted elsewhere for us, as in a container.
  const home = [bpffs, manifest.bpffs]
    .map((root) => new Home(root, manifest.home))
    .find((at) => at.has('anchors', `${id}`));
  if (home) return { ...state, home, pins, anchors: [`${id}`] };
  return { ...state, readOnly: `its pins were made in ${manifest.bpffs} and are not visible (see LIBXDP_BPFFS)` };
}

const summary = ({ name, id, tag }: ProgramInfo): AttachedProgram => ({ name, id, tag });

function infoOf(id: number): ProgramInfo {
  using program = Program.fromId(id);
  return program.info();
}

function readAttached(link: NetworkInterface, bpffs: string): ChainState {
  const mode = (['native', 'skb', 'hw'] as const).find((candidate) => link.xdp[candidate] !== undefined);
  if (!mode) return { ...NO_CHAIN, link, mode: null, program: null, offloaded: null };
  using program = Program.fromId(link.xdp[mode] as number);
  const info = program.info();
  const offloaded = mode !== 'hw' && link.xdp.hw !== undefined ? summary(infoOf(link.xdp.hw)) : null;
  const state = readFused(info, bpffs) ?? readLibxdp(program, info, bpffs, link.index);
  return { ...NO_CHAIN, engine: 'plain', ...state, link, mode, program: summary(info), offloaded };
}

export const attachedIds = ({ xdp }: NetworkInterface): string => `${xdp.native} ${xdp.skb} ${xdp.hw}`;

/** Takes no lock: if the chain changes while it is being read, it is read again. */
export function readState(site: Pick<ChainSite, 'link' | 'bpffs'>, known = site.link()): ChainState {
  for (let link = known; ; ) {
    const state = unless(['ENOENT'], () => readAttached(link, site.bpffs));
    if (state?.readOnly === null) return state;
    const now = site.link();
    if (attachedIds(now) === attachedIds(link)) return state ?? readAttached(now, site.bpffs);
    link = now;
  }
}

export function toProgramStatus(member: Member): ProgramStatus {
  const { name, id, tag, priority, actions, placement, plugin, observes, temporary } = member;
  const origin = plugin ? { name: plugin.name, version: plugin.version } : null;
  return { name, id, tag, priority, actions, placement, plugin: origin, observer: observes, temporary };
}

export function toStatus(state: ChainState): InterfaceStatus {
  const { link, mode, engine, program, frags, counters, offloaded, readOnly } = state;
  const alone = { priority: null, actions: [], placement: null, plugin: null, observer: false, temporary: false };
  return {
    name: link.name,
    ifindex: link.index,
    mode,
    engine,
    id: program?.id ?? null,
    programName: program?.name ?? null,
    tag: program?.tag ?? null,
    frags,
    counters,
    programs: program && engine === 'plain' ? [{ ...program, ...alone }] : state.members.map(toProgramStatus),
    offloaded,
    readOnly,
  };
}

export function findMember({ members, link, program }: ChainState, ref: MemberRef): Member {
  const matches = members.filter(({ name, id }) => (typeof ref === 'number' ? id : name) === ref);
  const describe = (list: Member[]) => list.map(({ name, id }) => `${name} (ID ${id})`).join(', ');
  if (matches.length > 1) {
    throw new XdpchainError('MEMBER_AMBIGUOUS', `${link.name} runs ${describe(matches)}. Name one by its ID.`);
  }
  if (matches[0]) return matches[0];
  const wanted = typeof ref === 'number' ? `with ID ${ref}` : `named "${ref}"`;
  let running = members.length > 0 ? `It runs ${describe(members)}.` : 'It runs no chain.';
  if (ref === program?.id && members.length > 0) running = `That is the dispatcher's ID. ${running}`;
  throw new XdpchainError('MEMBER_NOT_FOUND', `${link.name} has no member ${wanted}. ${running}`);
}

export function unusableChain({ link, readOnly }: ChainState): XdpchainError {
  return new XdpchainError(
    'CHAIN_READ_ONLY',
    `The chain on ${link.name} can't be used: ${readOnly ?? 'another tool made it'}. ` +
      `To remove it all the same: xdpchain unload ${link.name} --all --force`,
  );
}

export function homeOf(state: ChainState): Home {
  if (state.home) return state.home;
  throw unusableChain(state);
}
