import { type FunctionInfo, type Instruction, Opcode } from '@xdpchain/bpf';

/** A place in the program, known once `mark()` has been called with it. */
export interface Label {
  at?: number;
}

/** Collects instructions, and fills in jumps and calls to labels at the end. */
export class Assembler {
  readonly #instructions: Instruction[] = [];
  readonly #references: { from: number; to: Label }[] = [];
  readonly functions: FunctionInfo[] = [];

  get length(): number {
    return this.#instructions.length;
  }

  emit(...instructions: Instruction[]): void {
    this.#instructions.push(...instructions);
  }

  /** Emits a jump, a call or the address of a function. */
  refer(instruction: Instruction, to: Label): void {
    this.#references.push({ from: this.length, to });
    this.emit({ ...instruction });
  }

  mark(label: Label): void {
    label.at = this.length;
  }

  startFunction(name: string, global: boolean, label: Label = {}): void {
    this.mark(label);
    this.functions.push({ name, global, start: this.length });
  }

  finish(): Instruction[] {
    for (const { from, to } of this.#references) {
      const instruction = this.#instructions[from] as Instruction;
      const isToFunction = instruction.code === Opcode.call || instruction.code === Opcode.loadWide;
      instruction[isToFunction ? 'imm' : 'offset'] = (to.at as number) - from - 1;
    }
    return this.#instructions;
  }
}
