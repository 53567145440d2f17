/** What the linker must know about a member's instructions. */
import { type Instruction, InstructionClass, Opcode, Pseudo } from '@xdpchain/bpf';
import type { StoredCode } from '../store/revision.js';

export const Helper = { mapLookup: 1, tailCall: 12, timerSetCallback: 170, xdpBufferLength: 188 } as const;
export const STACK_BYTES = 512;

const MAY_GOTO = 0xe5;
const ATOMIC = 0xc0;
const CALLEE_SAVED = [6, 7, 8, 9];

export interface AnalysedCode extends StoredCode {
  /** Where each function starts. The main one is first, and ends where the second starts. */
  functionStarts: number[];
  mainLength: number;
  /** The main function's, rounded up to a whole slot. */
  stackBytes: number;
  /** A register that holds the context from start to end (1), or one that the main function never touches. */
  contextRegister: number | undefined;
  makesTailCalls: boolean;
  /** Why it can't be inlined. */
  obstacle: string | undefined;
}

/** A call of one of the program's own functions, or the address of one as a callback. */
export function refersToFunction({ code, src }: Instruction): boolean {
  return (code === Opcode.call && src === Pseudo.call) || (code === Opcode.loadWide && src === Pseudo.functionAddress);
}

const callsHelper = ({ code, src, imm }: Instruction, helper: number) =>
  code === Opcode.call && src === 0 && imm === helper;

function obstacleIn(instruction: Instruction): string | undefined {
  const { code, src } = instruction;
  // The verdict of a tail call's target would end the whole chain.
  if (callsHelper(instruction, Helper.tailCall)) return 'it makes tail calls';
  // A timer holds the program that set it, which would keep a retired dispatcher alive.
  if (callsHelper(instruction, Helper.timerSetCallback)) return 'it sets timers';
  // These name descriptors of the process that loaded them.
  if (code === Opcode.call && src === Pseudo.kernelFunction) return 'it calls kernel functions';
  if (code === Opcode.loadWide && src === Pseudo.btfId) return 'it reads kernel variables';
  // Members would share one budget of iterations.
  return code === MAY_GOTO ? 'it uses may_goto' : undefined;
}

function writes({ code, dst, src }: Instruction, register: number): boolean {
  const kind = code & 7;
  if (code === Opcode.call) return register <= 5;
  if (kind === InstructionClass.stx) return (code & 0xe0) === ATOMIC && (src === register || dst === register);
  return (
    kind !== InstructionClass.st &&
    kind !== InstructionClass.jump &&
    kind !== InstructionClass.jump32 &&
    dst === register
  );
}

export function analyse(code: StoredCode): AnalysedCode {
  const { instructions } = code;
  const targets = instructions.flatMap((instruction, at) =>
    refersToFunction(instruction) ? [at + instruction.imm + 1] : [],
  );
  const functionStarts = [...new Set([0, ...targets])].sort((a, b) => a - b);
  const mainLength = functionStarts[1] ?? instructions.length;
  const main = instructions.slice(0, mainLength);
  return {
    ...code,
    functionStarts,
    mainLength,
    stackBytes: Math.ceil((code.stackDepth ?? STACK_BYTES) / 8) * 8,
    contextRegister: [1, ...CALLEE_SAVED].find(
      (register) => !main.some((instruction) => writes(instruction, register)),
    ),
    makesTailCalls: instructions.some((instruction) => callsHelper(instruction, Helper.tailCall)),
    obstacle: instructions.map(obstacleIn).find((obstacle) => obstacle !== undefined),
  };
}
