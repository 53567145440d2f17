/**
 * Generates the dispatcher. Each member starts with the context in r1 and ends with its verdict in r0, as it does
 * alone. Members' stacks overlap, since only one runs at a time.
 */
import { asm, FRAME_POINTER, type FunctionInfo, type Instruction, Opcode, refersToMap } from '@xdpchain/bpf';
import { DISPATCHER_NAME } from '../chain/state.js';
import { memberKey } from '../member-key.js';
import { ACTIONS } from '../model.js';
import type { Member } from '../store/manifest.js';
import { type AnalysedCode, Helper, refersToFunction } from './analysis.js';
import { Assembler, type Label } from './assembler.js';
import { countVerdict } from './counters.js';

export interface Part {
  member: Pick<Member, 'name' | 'id' | 'actions' | 'slot'>;
  code: AnalysedCode;
  mapFd(name: string): number;
}

export interface Layout {
  deciders: Part[];
  /** The deciders that are tail-called, in the order of the program array. */
  called: Part[];
  observers: Part[];
  callsFd: number | undefined;
  countersFd: number | undefined;
  frags: boolean;
}

export interface Linked {
  instructions: Instruction[];
  functions: FunctionInfo[];
  /** Whose inlined code holds an instruction. */
  ownerOf(index: number): Part | undefined;
}

export const OUTCOME_MAP = '.data.outcome';
/** Below the observers' own stack: the outcome, then r0 to r3 where they can't reach them. */
export const OBSERVER_EXTRA_STACK = 48;

const [XDP_ABORTED, XDP_PASS] = [ACTIONS.indexOf('XDP_ABORTED'), ACTIONS.indexOf('XDP_PASS')];
const from = (register: number) => ({ register });

class Linker {
  readonly #out = new Assembler();
  readonly #spans: { start: number; end: number; part: Part }[] = [];
  /** Emitted after the main function. */
  readonly #functions: (() => void)[] = [];
  readonly #verdictKnown: Label = {};

  constructor(readonly layout: Layout) {}

  link(): Linked {
    const { deciders, observers, countersFd, frags } = this.layout;
    const out = this.#out;
    out.startFunction(DISPATCHER_NAME, true);
    for (const part of deciders) {
      this.#runMember(part, part !== deciders.at(-1) || observers.length > 0 || countersFd !== undefined);
      if (countersFd !== undefined) out.emit(...countVerdict(countersFd, part.member.slot, frags));
      this.#checkVerdict(part);
    }
    out.emit(asm.alu64('mov', 0, XDP_PASS));
    if (observers.length > 0) out.emit(asm.alu64('mov', 2, 0), asm.alu64('mov', 3, 0));
    out.mark(this.#verdictKnown);
    if (observers.length > 0) this.#runObservers();
    out.emit(asm.exit());
    for (const emitFunctions of this.#functions) emitFunctions();
    const ownerOf = (index: number) => this.#spans.find(({ start, end }) => index >= start && index < end)?.part;
    return { instructions: out.finish(), functions: out.functions, ownerOf };
  }

  #runMember(part: Part, keepContext: boolean): void {
    const callIndex = this.layout.called.indexOf(part);
    const register = callIndex >= 0 ? 6 : part.code.contextRegister;
    const slot = -(part.code.stackBytes + 8);
    const isSaved = keepContext && register !== 1;
    if (isSaved)
      this.#out.emit(register ? asm.alu64('mov', register, from(1)) : asm.store(8, FRAME_POINTER, slot, from(1)));
    if (callIndex >= 0) this.#call(callIndex);
    else this.#inline(part);
    if (isSaved) this.#out.emit(register ? asm.alu64('mov', 1, from(register)) : asm.load(8, 1, FRAME_POINTER, slot));
  }

  /** Leaves the decider's ID in r2 and its key in r3 for the observers. Only the low half of r0 is the verdict. */
  #checkVerdict({ member }: Part): void {
    const out = this.#out;
    const goOn = member.actions.map((action) => ACTIONS.indexOf(action));
    const last = goOn.pop();
    const next: Label = {};
    if (this.layout.observers.length > 0) {
      out.emit(asm.alu32('mov', 2, member.id), asm.alu32('mov', 3, memberKey(member.name)));
    }
    for (const verdict of goOn) out.refer(asm.jump32(0, '==', verdict), next);
    // The verifier wants a way to every instruction, even one that is never taken.
    out.refer(last === undefined ? asm.jump32(0, '>=', 0) : asm.jump32(0, '!=', last), this.#verdictKnown);
    out.mark(next);
  }

  /** A tail call from a function returns to that function's caller. A global one keeps the verdict unknown to the verifier. */
  #call(index: number): void {
    const stub: Label = {};
    this.#out.refer(asm.callFunction(), stub);
    this.#functions.push(() => {
      this.#out.startFunction(`call_${index}`, true, stub);
      this.#out.emit(...asm.loadMap(2, this.layout.callsFd as number), asm.alu64('mov', 3, index));
      // Past the tail call only if it failed; skipping the member could let through what it would drop.
      this.#out.emit(asm.callHelper(Helper.tailCall), asm.alu64('mov', 0, XDP_ABORTED), asm.exit());
    });
  }

  /** Each observer gets the outcome afresh, since the one before it may have written there. */
  #runObservers(): void {
    const { observers } = this.layout;
    const outcome = -(Math.max(...observers.map(({ code }) => code.stackBytes)) + 16);
    const saved = [0, 1, 2, 3].map((register) => ({ register, slot: outcome - 8 * (register + 1) }));
    const restore = ({ register, slot }: (typeof saved)[number]) => asm.load(8, register, FRAME_POINTER, slot);
    for (const { register, slot } of observers.length > 1 ? saved : saved.slice(0, 1)) {
      this.#out.emit(asm.store(8, FRAME_POINTER, slot, from(register)));
    }
    for (const part of observers) {
      if (part !== observers[0]) this.#out.emit(...saved.map(restore));
      this.#out.emit(
        ...[0, 2, 3].map((register, field) => asm.store(4, FRAME_POINTER, outcome + 4 * field, from(register))),
      );
      this.#inline(part, outcome);
    }
    this.#out.emit(...saved.slice(0, 1).map(restore));
  }

  /** Every instruction keeps its place in its function, so the member's own jumps stay right. */
  #inline(part: Part, outcomeSlot?: number): void {
    const out = this.#out;
    const { instructions, functionStarts, mainLength, maps } = part.code;
    const labels = new Map<number, Label>(functionStarts.map((start) => [start, {}]));
    const end: Label = {};

    const copy = (first: number, limit: number) => {
      const isMain = first === 0;
      this.#spans.push({ part, start: out.length, end: out.length + limit - first });
      for (let at = first; at < limit; at++) {
        const instruction = instructions[at] as Instruction;
        const { code, dst, imm } = instruction;
        const map = refersToMap(instruction) ? (maps[imm] as string) : undefined;
        if (refersToFunction(instruction)) out.refer(instruction, labels.get(at + imm + 1) as Label);
        else if (isMain && code === Opcode.exit) out.refer(asm.goto(), end);
        else if (isMain && map === OUTCOME_MAP && outcomeSlot !== undefined) {
          const field = (instructions[++at] as Instruction).imm;
          out.emit(asm.alu64('mov', dst, from(FRAME_POINTER)), asm.alu64('add', dst, outcomeSlot + field));
        } else out.emit(map === undefined ? instruction : { ...instruction, imm: part.mapFd(map) });
      }
    };

    copy(0, mainLength);
    out.mark(end);
    this.#functions.push(() => {
      for (const [index, start] of functionStarts.entries()) {
        if (index === 0) continue;
        out.startFunction(`member_${part.member.id}_${index}`, false, labels.get(start));
        copy(start, functionStarts[index + 1] ?? instructions.length);
      }
    });
  }
}

export const link = (layout: Layout): Linked => new Linker(layout).link();
