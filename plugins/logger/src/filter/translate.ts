/**
 * Translates classic BPF to eBPF for the slot in bpf/filter.h, with the semantics of libpcap's interpreter.
 *
 * The filter is emitted twice. The `direct` copy reads the frame's first buffer in place. When it needs a byte beyond
 * that, the `copying` one starts again and reads through a helper, which sees all of a multi-buffer frame.
 */
import { asm, type ClassicInstruction } from '@xdpchain/core/bpf';
import { Assembler } from './assembler.js';

// Classic classes, modes and flags.
const [LD, LDX, ST, STX, ALU, JMP, RET, MISC] = [0, 1, 2, 3, 4, 5, 6, 7];
const [IMM, ABS, IND, MEM, LEN, MSH] = [0x00, 0x20, 0x40, 0x60, 0x80, 0xa0];
const [USES_X, RETURNS_A, TXA] = [0x08, 0x10, 0x80];
/** By the top four bits of the code. A jump's 0 is the unconditional one. */
const OPERATIONS = ['add', 'sub', 'mul', 'div', 'or', 'and', 'lsh', 'rsh', 'neg', 'mod', 'xor'] as const;
const CONDITIONS = [undefined, '==', '>', '>=', '&'] as const;

const [R0, R1, R2, R3, R4, R5] = [0, 1, 2, 3, 4, 5];
const [DATA, DATA_END, CONTEXT, A, X, SCRATCH] = [R2, R3, 6, 7, 8, 9];
const [GET_BUFF_LEN, LOAD_BYTES] = [188, 189];
const XDP_PASS = 2;

/** Offsets from SCRATCH, after the 16 words of classic memory. */
const [LOOPS_AT, BUFFER_AT] = [64, 72];
/** Only `protochain` loops, once for each header. */
const MAX_LOOPS = 8;
/** An ARP request or an empty UDP datagram. One check covers all loads below it. */
const SHORTEST_USUAL_FRAME = 42;
const MAX_DIRECT_OFFSET = 0x7ff0;
const MAX_OFFSET = 0xffff;

const sizeOf = (code: number) => ([4, 2, 1] as const)[(code >> 3) & 3] ?? 4;
const move32 = (to: number, register: number) => asm.alu32('mov', to, { register });
const move64 = (to: number, register: number) => asm.alu64('mov', to, { register });

const REJECT = [asm.alu64('mov', R0, XDP_PASS), asm.exit()];

export function loadsAtFixedOffset({ code }: ClassicInstruction): boolean {
  return (code & 7) <= LDX && [ABS, MSH].includes(code & 0xe0);
}

export function translate(program: readonly ClassicInstruction[]): Assembler {
  const out = new Assembler();
  // Never taken, so the verifier drops the rest of the slot in one piece.
  out.emit(asm.alu64('mov', R0, 0));
  out.branch(asm.jump64(R0, '!=', 0), 'unused');
  new FilterCopy(out, program, 'direct').emit();
  new FilterCopy(out, program, 'copying').emit();
  out.label('reject');
  out.emit(...REJECT);
  return out;
}

class FilterCopy {
  /** For each classic instruction, how many bytes every path to it has shown to be in the first buffer. */
  readonly #checkedAt: number[] = [];
  #checked = 0;
  /** X never holds anything else, so the verifier knows that it is small. */
  readonly #xIsHeaderLength: boolean;

  constructor(
    private readonly out: Assembler,
    private readonly program: readonly ClassicInstruction[],
    private readonly kind: 'direct' | 'copying',
  ) {
    const setsX = (code: number): boolean => (code & 7) === LDX || code === MISC;
    this.#xIsHeaderLength = program.every(({ code }) => !setsX(code) || (code & 0xe0) === MSH);
  }

  emit(): void {
    const { out, program } = this;
    out.label(this.kind);
    out.emit(asm.alu32('mov', A, 0), asm.alu32('mov', X, 0));
    const readWords = program.filter(({ code }) => code === (LD | MEM) || code === (LDX | MEM)).map(({ k }) => k);
    for (const word of new Set(readWords)) out.emit(asm.store(4, SCRATCH, word * 4, { register: A }));
    program.forEach(({ code, k }, index) => {
      if (code !== JMP || (k | 0) >= 0) return;
      out.emit(asm.store(8, SCRATCH, LOOPS_AT, { register: A }));
      this.#checkedAt[index + 1 + (k | 0)] = 0;
    });
    if (this.kind === 'direct') {
      this.#loadBounds();
      const furthest = program
        .filter(loadsAtFixedOffset)
        .reduce((end, { code, k }) => Math.max(end, k + sizeOf(code)), 0);
      this.#require(Math.min(SHORTEST_USUAL_FRAME, furthest));
    }
    this.#flowTo(0);
    program.forEach((instruction, index) => {
      out.label(`${this.kind}${index}`);
      this.#checked = this.#checkedAt[index] ?? 0;
      this.#instruction(instruction, index + 1);
    });
  }

  /** Notes a path to an instruction, and returns its label. */
  #flowTo(index: number): string {
    this.#checkedAt[index] = Math.min(this.#checked, this.#checkedAt[index] ?? this.#checked);
    return `${this.kind}${index}`;
  }

  #instruction(instruction: ClassicInstruction, next: number): void {
    const { out } = this;
    const { code, k } = instruction;
    const kind = code & 7;
    if (kind === JMP) this.#jump(instruction, next);
    else if (kind === RET) {
      if (code & RETURNS_A) out.branch(asm.jump32(A, '!=', 0), 'end');
      if (code & RETURNS_A || k === 0) out.emit(...REJECT);
      else out.goto('end');
    } else {
      if (kind === LD || kind === LDX) this.#load(code, k, kind === LD ? A : X);
      else if (kind === ST || kind === STX) out.emit(asm.store(4, SCRATCH, k * 4, { register: kind === ST ? A : X }));
      else if (kind === ALU) this.#arithmetic(code, k);
      else out.emit(code === (MISC | TXA) ? move32(A, X) : move32(X, A));
      this.#flowTo(next);
    }
  }

  #jump({ code, jt, jf, k }: ClassicInstruction, next: number): void {
    const { out } = this;
    const condition = CONDITIONS[code >> 4];
    if (!condition) {
      if ((k | 0) < 0) {
        out.emit(asm.load(8, R4, SCRATCH, LOOPS_AT));
        out.branch(asm.jump64(R4, '==', MAX_LOOPS), 'reject');
        out.emit(asm.alu64('add', R4, 1), asm.store(8, SCRATCH, LOOPS_AT, { register: R4 }));
      }
      out.goto(this.#flowTo(next + (k | 0)));
      return;
    }
    const operand = code & USES_X ? { register: X } : k;
    const [onTrue, onFalse] = [this.#flowTo(next + jt), this.#flowTo(next + jf)];
    if (condition === '==' && jt === 0) out.branch(asm.jump32(A, '!=', operand), onFalse);
    else {
      out.branch(asm.jump32(A, condition, operand), onTrue);
      const { code: thenCode, k: thenK } = this.program[next + jf] as ClassicInstruction;
      // Leaving from here saves a rejected packet a jump.
      if (jf !== 0 && thenCode === RET && thenK === 0) out.emit(...REJECT);
      else if (jf !== 0) out.goto(onFalse);
    }
  }

  #arithmetic(code: number, k: number): void {
    const { out } = this;
    const operation = OPERATIONS[code >> 4] as (typeof OPERATIONS)[number];
    if (!(code & USES_X)) {
      out.emit(asm.alu32(operation, A, operation === 'neg' ? 0 : k));
      return;
    }
    if (operation === 'div' || operation === 'mod') out.branch(asm.jump32(X, '==', 0), 'reject');
    out.emit(asm.alu32(operation, A, { register: X }));
    // eBPF takes a count modulo 32, where libpcap shifts everything out.
    if (operation === 'lsh' || operation === 'rsh') out.emit(asm.jump32(X, '<', 32, 1), asm.alu32('mov', A, 0));
  }

  #load(code: number, k: number, register: number): void {
    const { out } = this;
    const mode = code & 0xe0;
    if (mode === IMM) out.emit(asm.alu32('mov', register, k));
    else if (mode === MEM) out.emit(asm.load(4, register, SCRATCH, k * 4));
    else if (mode === LEN) {
      out.emit(move64(R1, CONTEXT), asm.callHelper(GET_BUFF_LEN), move32(register, R0));
      if (this.kind === 'direct') this.#loadBounds();
    } else {
      const size = sizeOf(code);
      if (k > MAX_OFFSET) out.goto('reject');
      const [base, offset] = this.kind === 'direct' ? this.#locate(mode, k, size) : this.#fetch(mode, k, size);
      out.emit(asm.load(size, register, base, offset));
      if (size > 1) out.emit(asm.toBigEndian(register, size === 2 ? 16 : 32));
      if (mode === MSH) out.emit(asm.alu32('and', X, 0x0f), asm.alu32('lsh', X, 2));
    }
  }

  #loadBounds(): void {
    this.out.emit(asm.load(4, DATA, CONTEXT, 0), asm.load(4, DATA_END, CONTEXT, 4));
    this.#checked = 0;
  }

  #require(length: number): void {
    if (length <= this.#checked) return;
    this.#checkBounds(DATA, length);
    this.#checked = length;
  }

  #checkBounds(base: number, length: number): void {
    this.out.emit(move64(R4, base), asm.alu64('add', R4, length));
    this.out.branch(asm.jump64(R4, '>', { register: DATA_END }), 'copying');
  }

  /** Returns the register and offset at which the bytes lie in the first buffer. */
  #locate(mode: number, k: number, size: number): [number, number] {
    const { out } = this;
    if (k > MAX_DIRECT_OFFSET) out.goto('copying');
    if (mode !== IND) {
      this.#require(k + size);
      return [DATA, k];
    }
    if (!this.#xIsHeaderLength) out.branch(asm.jump64(X, '>', MAX_DIRECT_OFFSET), 'copying');
    out.emit(move64(R5, DATA), asm.alu64('add', R5, { register: X }));
    this.#checkBounds(R5, k + size);
    return [R5, k];
  }

  /** Copies the bytes to the stack, and returns where they are. */
  #fetch(mode: number, k: number, size: number): [number, number] {
    const { out } = this;
    out.emit(move64(R1, CONTEXT), asm.alu64('mov', R2, k));
    if (mode === IND) {
      out.branch(asm.jump64(X, '>', MAX_OFFSET), 'reject');
      out.emit(asm.alu64('add', R2, { register: X }));
    }
    out.emit(move64(R3, SCRATCH), asm.alu64('add', R3, BUFFER_AT), asm.alu64('mov', R4, size));
    out.emit(asm.callHelper(LOAD_BYTES));
    out.branch(asm.jump64(R0, '!=', 0), 'reject');
    return [SCRATCH, BUFFER_AT];
  }
}
