/** eBPF with labels, for code that sits inside a larger function. */
import { asm, encodeInstructions, type Instruction } from '@xdpchain/core/bpf';

const NEVER_FALL_THROUGH = [asm.goto().code, asm.exit().code];

interface Line {
  instruction: Instruction;
  target?: string;
}

export class Assembler {
  readonly #lines: Line[] = [];
  readonly #labels = new Map<string, number>();

  label(name: string): void {
    this.#labels.set(name, this.#lines.length);
  }

  emit(...instructions: Instruction[]): void {
    for (const instruction of instructions) this.#lines.push({ instruction });
  }

  branch(instruction: Instruction, target: string): void {
    this.#lines.push({ instruction, target });
  }

  goto(target: string): void {
    this.branch(asm.goto(), target);
  }

  /**
   * Encodes the code for the start of a slot, without the lines that nothing reaches, since the verifier refuses those.
   * The label `unused` is the first instruction after the code, and `end` the first after the slot.
   * Returns null unless at least one instruction of the slot is left over.
   */
  assemble(slotLength: number): Buffer | null {
    const kept = this.#reachable();
    if (kept.length >= slotLength) return null;
    const positions = new Map(kept.map((index, position) => [index, position]));
    const outside: Record<string, number> = { unused: kept.length, end: slotLength };
    return encodeInstructions(
      kept.map((index, position) => {
        const { instruction, target } = this.#lines[index] as Line;
        if (target === undefined) return instruction;
        const destination = outside[target] ?? (positions.get(this.#labels.get(target) as number) as number);
        return { ...instruction, offset: destination - position - 1 };
      }),
    );
  }

  #reachable(): number[] {
    const seen = new Set([0]);
    for (const index of seen) {
      const { instruction, target } = this.#lines[index] as Line;
      if (!NEVER_FALL_THROUGH.includes(instruction.code)) seen.add(index + 1);
      const destination = target === undefined ? undefined : this.#labels.get(target);
      if (destination !== undefined) seen.add(destination);
    }
    return [...seen].sort((a, b) => a - b);
  }
}
