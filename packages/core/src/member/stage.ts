/** Loads a member alone, fills its maps and pins it, where no packet sees it yet. */
import {
  AttachType,
  BpfObject,
  isSystemError,
  type LoadedBpfObject,
  MapType,
  type NetworkInterface,
  type ProgramSpec,
  ProgramType,
} from '@xdpchain/bpf';
import type { ObjectSpec } from '../api.js';
import { XdpchainError } from '../errors.js';
import type { Mode } from '../model.js';
import type { Preparation } from '../plugin/contract.js';
import { asPlugin } from '../plugin/failure.js';
import { isBpffs } from '../site/bpffs.js';
import type { ChainSite } from '../site/site.js';
import { fs, path, uniqueName } from '../store/files.js';
import type { Home } from '../store/home.js';
import type { Member } from '../store/manifest.js';
import type { RevisionRecord } from '../store/revision.js';
import { inherit, Predecessor, shapeOf } from './inheritance.js';
import { isChainable, isForMap, selectProgram } from './select.js';
import type { Wanted } from './wanted.js';

export interface StageContext {
  site: ChainSite;
  link: NetworkInterface;
  home: Home;
  mode: Mode;
  force: boolean;
}

export type StagedMember = Omit<Member, 'priority' | 'actions' | 'age' | 'identity' | 'slot' | 'temporary'>;

export const AS_XDP = { type: ProgramType.xdp, expectedAttachType: AttachType.xdp };
export const MOST_COMPANIONS = 8;

async function prepare(wanted: Wanted, previous: Predecessor | undefined, context: StageContext): Promise<Preparation> {
  const { spec, source, name } = wanted;
  if (!source) {
    const { constants, mapSizes } = spec as ObjectSpec;
    return { program: wanted.functionName, constants, mapSizes };
  }
  const { plugin, options, input, origin } = source;
  const { namespace, sandbox, log } = context.site;
  if (!context.link.ethernet && !context.force && !sandbox && !previous) {
    throw new XdpchainError(
      'LINK_UNSUPPORTED',
      `${context.link.name} is not an Ethernet interface, so ${origin.name} would misread every packet. ` +
        'Load it on the interface underneath, or add --force for a plugin that is made for such links.',
    );
  }
  const before = previous && {
    version: previous.member.plugin?.version ?? '',
    options: previous.revision.record.options,
    map: previous.map.bind(previous),
  };
  const site = { name, interface: context.link, namespace, sandbox, log: log.child({ plugin: origin.name }) };
  const given = await asPlugin(origin.name, 'prepare', () =>
    plugin.prepare?.({ ...site, options, input, mode: context.mode, previous: before }),
  );
  const { program = plugin.program, observer = plugin.observer } = given ?? {};
  return { ...given, program, observer };
}

function programsToLoad(object: BpfObject, roles: ProgramSpec[], preparation: Preparation): RevisionRecord['programs'] {
  // Any of them may be the target of a tail call.
  const hasProgramArray = object.maps.some(({ type }) => type === MapType.prog_array);
  const extras = preparation.extraPrograms ?? [];
  const programs: RevisionRecord['programs'] = Object.fromEntries(extras.map((name) => [name, {}]));
  for (const spec of object.programs) {
    const isExtra = extras.includes(spec.name);
    if (roles.includes(spec) || (isChainable(spec) && (hasProgramArray || isExtra))) programs[spec.name] = AS_XDP;
    else if (isExtra && isForMap(spec))
      programs[spec.name] = { ...AS_XDP, expectedAttachType: spec.expectedAttachType };
  }
  for (const { program } of preparation.companions ?? []) programs[program] = { type: ProgramType.sched_cls };
  return programs;
}

export function checkedPinPath({ spec }: Wanted, site: ChainSite): string | undefined {
  // A sandbox must not touch the maps of running chains.
  if (!('pinPath' in spec) || spec.pinPath === undefined || site.sandbox) return undefined;
  const pinPath = path.resolve(spec.pinPath);
  let existing = pinPath;
  while (!fs.existsSync(existing)) existing = path.dirname(existing);
  if (!isBpffs(existing) || path.relative(existing, pinPath).includes('.')) {
    const example = path.join(site.bpffs, 'my-maps');
    throw new XdpchainError(
      'BPFFS_MISSING',
      `The pin path ${pinPath} must be in a BPF file system and have no dot, like ${example}.`,
    );
  }
  fs.mkdirSync(pinPath, { recursive: true, mode: 0o700 });
  return pinPath;
}

async function fill(wanted: Wanted, preparation: Preparation, loaded: LoadedBpfObject): Promise<void> {
  const access = { map: loaded.map.bind(loaded), programDescriptor: (name: string) => loaded.program(name).fd };
  await asPlugin(wanted.name, 'fill its maps', () => preparation.fill?.(access));
}

/** A plugin that updates itself may or may not have read a changed file, so the next `apply` must load it again. */
function digestsOf({ digests, inPlace }: Wanted, running: Member | undefined): Member['digests'] {
  if (!inPlace || !running) return digests;
  const { options, files, givenOptions = options } = running.digests;
  const mayBeStale = options === digests.options && files !== digests.files;
  return { ...digests, givenOptions, files: mayBeStale ? 'unknown' : digests.files };
}

export async function stageMember(
  wanted: Wanted,
  running: Member | undefined,
  context: StageContext,
): Promise<StagedMember> {
  const { site, home, force } = context;
  using previous = running?.revision ? new Predecessor(running, home.revision(running)) : undefined;
  const preparation = await prepare(wanted, previous, context);
  const { companions = [], constants, mapSizes } = preparation;
  const object = preparation.object ? BpfObject.open(preparation.object, wanted.name) : wanted.object;
  const program = preparation.program === null ? null : selectProgram(object, { program: preparation.program });
  const observer = preparation.observer ? selectProgram(object, { program: preparation.observer }) : null;
  const roles = [program, observer].filter((role) => role !== null);
  const main = roles[0];
  if (!main || companions.length > MOST_COMPANIONS) {
    const rule = `a program or an observer, and at most ${MOST_COMPANIONS} companions`;
    throw new XdpchainError('PLUGIN_INVALID', `Plugin ${wanted.name} must have ${rule}.`);
  }

  const frags = roles.every((role) => role.frags);
  const programs = programsToLoad(object, roles, preparation);
  const pinPath = checkedPinPath(wanted, site);
  const successor = {
    object,
    preparation,
    frags,
    force,
    usesPinPath: pinPath !== undefined,
    namespace: site.namespace,
  };
  const inheritance = previous && inherit(previous, successor);
  using loaded = await object
    .load({ programs, constants, mapSizes, pinPath, reuseMaps: inheritance?.reuseMaps })
    .catch((error) => {
      if (!isSystemError(error?.cause, 'EPERM')) throw error;
      throw new XdpchainError('PERMISSION_DENIED', `${error.message} The kernel denies this; see "xdpchain doctor".`, {
        cause: error,
      });
    });
  await asPlugin(wanted.name, 'take over its maps', () => inheritance?.carryOver(loaded));
  await fill(wanted, preparation, loaded);

  const variables = [...object.variables].map(([name, { map, offset, codec }]) => [
    name,
    { map, offset, size: codec.size, layout: codec.layout },
  ]);
  const maps = object.maps.filter(({ name }) => loaded.maps.has(name));
  const record: RevisionRecord = {
    options: wanted.source?.options ?? null,
    label: object.label,
    program: program?.name ?? null,
    observer: observer?.name ?? null,
    programs,
    maps: Object.fromEntries(maps.map((spec) => [spec.name, shapeOf(spec, preparation)])),
    variables: Object.fromEntries(variables),
  };
  const { id, tag } = loaded.program(main.name).info();
  const staged: StagedMember = {
    name: wanted.name,
    functionName: main.name,
    id,
    tag,
    frags,
    placement: 'inline',
    decides: program !== null,
    observes: observer !== null,
    revision: uniqueName(),
    twins: null,
    companions,
    plugin: wanted.source?.origin ?? null,
    digests: digestsOf(wanted, running),
  };
  await home.revision(staged).store(record, object.bytes, loaded);
  return staged;
}
