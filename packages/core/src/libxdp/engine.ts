/** The libxdp engine: each member replaces a function of a dispatcher that libxdp's tools can read and rebuild. */
import { BpfObject, BtfKind, isSystemError, type Link, Program, probe, unless } from '@xdpchain/bpf';
import { LostRace } from '../chain/attach.js';
import type { BuildRequest, Dispatcher, Engine, MemberOutline } from '../engine.js';
import { XdpchainError } from '../errors.js';
import { ACTIONS } from '../model.js';
import { makeFolder } from '../store/files.js';
import type { Member } from '../store/manifest.js';
import { canKeep, type Extensions, loadExtensions, rolesOf } from './extension.js';
import { installedVersion } from './installed.js';
import { DispatchFolder, withLibxdpLock } from './pins.js';
import { encodeSettings, LIBXDP_DISPATCHER, programFlags, type Settings, SLOTS, type Slot } from './protocol.js';
import type { Role } from './read.js';

interface Occupant extends Slot {
  member: Member;
  role: Role;
}

async function check(members: MemberOutline[]): Promise<void> {
  const { status, detail } = await probe('freplace');
  if (status !== 'supported') {
    throw new XdpchainError('ENGINE_UNAVAILABLE', `The libxdp engine can't run here. ${detail}. Use --engine fused.`);
  }
  const count = members.flatMap(rolesOf).length;
  if (count <= SLOTS) return;
  throw new XdpchainError(
    'CHAIN_LIMIT',
    `The libxdp engine holds at most ${SLOTS} programs, observers included, and this would have ${count}. ` +
      'Unload one first, or use --engine fused.',
  );
}

/** No program can run after the verdict here, so observers go first, where they see every packet. */
function arrange(members: Member[]): Occupant[] {
  const occupants = members.flatMap((member) =>
    rolesOf(member).map((role) => {
      const { priority, actions } = role === 'observer' ? { priority: 0, actions: [...ACTIONS] } : member;
      return { member, role, priority, actions, frags: member.frags };
    }),
  );
  return [
    ...occupants.filter(({ role }) => role === 'observer'),
    ...occupants.filter(({ role }) => role === 'program'),
  ];
}

/**
 * As in libxdp, a lone program replaces the dispatcher's main function and saves a call. That makes its verdict final,
 * so unlike libxdp we do it only where its chain-call actions give the same result.
 */
function functionOf(slot: number, slots: Slot[]): string {
  const isLone = slots.length === 1 && slots.every(({ actions }) => actions.every((action) => action === 'XDP_PASS'));
  return isLone ? LIBXDP_DISPATCHER : `prog${slot}`;
}

async function loadDispatcher(settings: Settings, { site, link }: BuildRequest): Promise<Program> {
  const object = BpfObject.open(new URL(`../libxdp_v${settings.version}.bpf.o`, import.meta.url), 'xdp_disp');
  const program = { flags: programFlags(settings), ifindex: settings.deviceBound ? link.index : undefined };
  const options = { programs: { [LIBXDP_DISPATCHER]: program }, constants: { settings: encodeSettings(settings) } };
  using loaded = await site.namespace.run(() => object.load(options));
  return loaded.program(LIBXDP_DISPATCHER).duplicate();
}

class Build implements Dispatcher {
  program!: Program;
  members: Member[] = [];
  readonly #programs: Program[] = [];
  readonly #links: Link[] = [];

  constructor(readonly request: BuildRequest) {}

  async run(): Promise<void> {
    const { members, previous, libxdpVersion } = this.request;
    const slots = arrange(members);
    // A chain that is displaced whole passes nothing on.
    const found = previous.readOnly === null ? previous.libxdp : null;
    const version = found?.version ?? libxdpVersion ?? installedVersion();
    const frags = slots.every((slot) => slot.frags) && (await probe('frags')).status === 'supported';
    const deviceBound = this.#staysDeviceBound();
    this.program = await loadDispatcher({ version, frags, deviceBound, slots }, this.request);

    for (const member of members) await this.#place(member, slots);
  }

  /** Under libxdp's lock, so that nobody's `clean` takes the pins of a dispatcher that is not attached yet. */
  attach(swap: () => Promise<void>): Promise<void> {
    const { site, link } = this.request;
    const folder = new DispatchFolder(site.bpffs, link.index, this.program.id);
    return withLibxdpLock(site.bpffs, () => {
      makeFolder(folder.path);
      for (const [slot, program] of this.#programs.entries()) {
        program.pin(folder.pin(slot, 'prog'));
        this.#links[slot]?.pin(folder.pin(slot, 'link'));
      }
      return swap();
    });
  }

  close(): void {
    for (const handle of [...this.#links, ...this.#programs, this.program]) handle?.close();
  }

  /** The protocol doesn't mix programs that are bound to the device with those that are not, as ours are. */
  #staysDeviceBound(): boolean {
    const { members, previous, link } = this.request;
    const bound = previous.libxdp?.deviceBound ? members.filter(({ revision }) => revision === null) : [];
    if (bound.length === 0 || bound.length === members.length) return bound.length > 0;
    throw new XdpchainError(
      'FOREIGN_PROGRAM',
      `${link.name} runs programs that are bound to the device (${bound.map(({ name }) => name).join(', ')}), and libxdp ` +
        'lets no others join them. Unload those first, or load them without binding.',
    );
  }

  async #place(member: Member, slots: Occupant[]): Promise<void> {
    const places = slots.flatMap((slot, index) =>
      slot.member === member ? [{ role: slot.role, index, functionName: functionOf(index, slots) }] : [],
    );
    const targets = new Map(places.map(({ role, functionName }) => [role, { program: this.program, functionName }]));
    const { programs, twins } = this.#kept(member) ?? (await loadExtensions(member, targets, this.request));
    for (const { role, index } of places) this.#programs[index] = programs.get(role) as Program;
    for (const { index, functionName } of places) this.#link(index, functionName, member);
    const { id, tag } = ((programs.get('program') ?? programs.get('observer')) as Program).info();
    this.members.push({ ...member, id, tag, twins, placement: 'freplace' });
  }

  /** The programs that run the member now, if they will do. */
  #kept(member: Member): Extensions | undefined {
    const { previous } = this.request;
    const running = previous.members.find(({ identity }) => identity === member.identity);
    const components = previous.libxdp?.components.filter(({ identity }) => identity === member.identity) ?? [];
    if (!running || components.length !== rolesOf(member).length || !canKeep(running, member)) return undefined;
    const programs = new Map<Role, Program>();
    for (const { id, role } of components) {
      const program = unless(['ENOENT'], () => Program.fromId(id));
      if (program) programs.set(role, program);
    }
    if (programs.size === components.length) return { programs, twins: member.twins };
    for (const program of programs.values()) program.close();
    throw new LostRace();
  }

  #link(slot: number, functionName: string, { name }: Member): void {
    const typeId = this.program.btf()?.find(BtfKind.function, functionName)?.id ?? 0;
    try {
      this.#links[slot] = (this.#programs[slot] as Program).attachExtension(this.program, typeId);
    } catch (cause) {
      if (!isSystemError(cause, 'EINVAL', 'EBUSY', 'EPERM', 'ENOTSUPP')) throw cause;
      const message = `The kernel won't link ${name} to a new dispatcher (${cause.code}). Unload it and load it again.`;
      throw new XdpchainError('ATTACH_FAILED', message, { cause });
    }
  }
}

export const libxdpEngine: Engine = {
  check,
  async build(request) {
    await check(request.members);
    const build = new Build(request);
    try {
      await build.run();
      return build;
    } catch (error) {
      build.close();
      throw error;
    }
  },
};
