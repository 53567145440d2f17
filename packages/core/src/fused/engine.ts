/** The fused engine: one generated program holds the members' own instructions. */
import { BpfMap, isSystemError, MapType, Program, ProgramFlag, VerifierError } from '@xdpchain/bpf';
import { DISPATCHER_NAME } from '../chain/state.js';
import type { BuildRequest, Dispatcher, Engine, MemberOutline } from '../engine.js';
import { XdpchainError } from '../errors.js';
import { ensureFlavour, programMapsOf, switchTwins } from '../member/twins.js';
import { uniqueName } from '../store/files.js';
import { bindManifest, type Member } from '../store/manifest.js';
import type { Revision, StoredCode } from '../store/revision.js';
import { analyse } from './analysis.js';
import { COUNTERS_PIN, createCounters, openCounters } from './counters.js';
import { type Linked, link, type Part } from './linker.js';
import { chooseCalled, costliest } from './placement.js';

const MOST_MEMBERS = 32;
const MOST_OBSERVERS = 8;

interface MemberPart extends Part {
  member: Member;
  revision: Revision;
}

function check(members: MemberOutline[]): void {
  for (const [what, count, limit] of [
    ['members', members.filter(({ decides }) => decides).length, MOST_MEMBERS],
    ['observers', members.filter(({ observes }) => observes).length, MOST_OBSERVERS],
  ] as const) {
    if (count <= limit) continue;
    throw new XdpchainError(
      'CHAIN_LIMIT',
      `A chain holds at most ${limit} ${what}, and this would have ${count}. Unload one first.`,
    );
  }
}

/** The member in whose code the verifier stopped; failing that, the likeliest. */
function culpritOf(error: unknown, linked: Linked, inlined: Part[]): Part | undefined {
  const log = error instanceof VerifierError ? error.log.slice(-4096) : '';
  if (/stack size|call stack/.test(log)) return costliest(inlined, ({ code }) => code.stackBytes);
  const owner = linked.ownerOf(Number([...log.matchAll(/^(\d+): \(/gm)].at(-1)?.[1]));
  return owner && inlined.includes(owner) ? owner : costliest(inlined, ({ code }) => code.complexity);
}

class Build implements Disposable {
  readonly #open: Disposable[] = [];
  readonly #deciders: MemberPart[] = [];
  readonly #observers: MemberPart[] = [];
  readonly #pins: string[] = [];
  readonly #members: Member[];
  readonly #frags: boolean;

  constructor(readonly request: BuildRequest) {
    this.#members = request.members.map((member) => ({ ...member, placement: 'inline' }));
    this.#frags = this.#members.every(({ frags }) => frags);
  }

  async run(): Promise<Dispatcher> {
    const { home, counters, site } = this.request;
    for (const member of this.#members) await this.#addParts(member);
    const countersFd = counters ? this.#prepareCounters().fd : undefined;
    const neverInline = process.env.XDPCHAIN_NO_INLINE === '1';
    const refused = new Map<Part, string>(
      neverInline ? this.#deciders.map((part) => [part, 'XDPCHAIN_NO_INLINE is set']) : [],
    );

    for (;;) {
      const reasons = chooseCalled(this.#deciders, this.#observers, refused);
      const called = this.#deciders.filter((part) => reasons.has(part));
      using calls = await this.#createCalls(called);
      const layout = { deciders: this.#deciders, observers: this.#observers, called, frags: this.#frags };
      const linked = link({ ...layout, callsFd: calls?.fd, countersFd });
      const program = await this.#load(linked, called, refused);
      if (!program) continue;
      this.#open.push(program);
      for (const part of called) {
        part.member.placement = 'call';
        site.log.debug(`${part.member.name} is called, not inlined: ${reasons.get(part)}`);
      }
      if (calls) {
        const name = `calls-${uniqueName()}`;
        calls.pin(home.prepare('engine', name));
        this.#pins.push(name);
      }
      const members = this.#members;
      bindManifest(program, {
        home: home.name,
        bpffs: home.bpffs,
        frags: this.#frags,
        counters,
        pins: this.#pins,
        members,
      });
      home.add('anchors', `${program.id}`);
      return { program: program.duplicate(), members };
    }
  }

  [Symbol.dispose](): void {
    for (const handle of this.#open) handle[Symbol.dispose]();
  }

  /** Undefined after a refusal, when one more member has been marked to be called. */
  async #load(linked: Linked, called: Part[], refused: Map<Part, string>): Promise<Program | undefined> {
    const { instructions, functions } = linked;
    try {
      return await Program.load({
        name: DISPATCHER_NAME,
        instructions,
        functions,
        flags: this.#frags ? ProgramFlag.xdpFrags : 0,
      });
    } catch (error) {
      const isRefusal = error instanceof VerifierError || isSystemError(error, 'E2BIG', 'EINVAL', 'ERANGE', 'ENOTSUPP');
      const culprit = culpritOf(
        error,
        linked,
        this.#deciders.filter((part) => !called.includes(part)),
      );
      if (!isRefusal || !culprit || isSystemError(error.cause, 'EMFILE', 'ENFILE')) throw error;
      refused.set(culprit, error.message.replaceAll(/\s+/g, ' '));
      return undefined;
    }
  }

  async #addParts(member: Member): Promise<void> {
    const { home, site } = this.request;
    const revision = home.revision(member);
    if (this.request.previous.engine === 'libxdp') {
      // There, the member went by the ID of its freplace program.
      using program = revision.primary.openProgram(member.functionName);
      const { id, tag } = program.info();
      Object.assign(member, { id, tag });
    }
    const twins = member.frags && !this.#frags && programMapsOf(revision).length > 0 ? 'linear' : null;
    await switchTwins(revision, member, twins, site.namespace);
    member.twins = twins;

    const descriptors = new Map<string, number>();
    const mapFd = (name: string) => {
      if (!descriptors.has(name)) descriptors.set(name, this.#own(revision.openMap(name, twins)).fd);
      return descriptors.get(name) as number;
    };
    const partOf = (code: StoredCode | null) => (code ? [{ member, revision, mapFd, code: analyse(code) }] : []);
    const { program, observer } = revision.code();
    this.#deciders.push(...partOf(program));
    this.#observers.push(...partOf(observer));
  }

  #prepareCounters(): BpfMap<number> {
    const { home, previous } = this.request;
    const counters = this.#own(previous.pins.includes(COUNTERS_PIN) ? openCounters(home) : createCounters(home));
    for (const { identity, slot } of this.#members) {
      const isNew = !previous.members.some((member) => member.identity === identity);
      if (isNew) counters.set(slot, Buffer.alloc(counters.rawValueSize));
    }
    this.#pins.push(COUNTERS_PIN);
    return counters;
  }

  async #createCalls(called: MemberPart[]): Promise<BpfMap | undefined> {
    if (called.length === 0) return undefined;
    const shape = { type: MapType.prog_array, keySize: 4, valueSize: 4, maxEntries: called.length };
    using calls = BpfMap.create({ name: 'xdpchain_calls', ...shape });
    for (const [index, { member, revision }] of called.entries()) {
      const flavour = await ensureFlavour(revision, member.frags && !this.#frags ? 'linear' : null, member);
      using program = flavour.openProgram(member.functionName);
      calls.set(index, program.fd);
    }
    return calls.duplicate();
  }

  #own<Handle extends Disposable>(handle: Handle): Handle {
    this.#open.push(handle);
    return handle;
  }
}

export const fusedEngine: Engine = {
  check,
  async build(request) {
    check(request.members);
    using build = new Build(request);
    return await build.run();
  },
};
