/** eBPF instructions as data. A 64-bit load takes two. */
export interface Instruction {
  code: number;
  dst: number;
  src: number;
  offset: number;
  imm: number;
}

export const INSTRUCTION_BYTES = 8;
export const FRAME_POINTER = 10;

export const Class = { ld: 0, ldx: 1, st: 2, stx: 3, alu32: 4, jump: 5, jump32: 6, alu64: 7 } as const;

export const Opcode = { loadWide: 0x18, goto: 0x05, gotoLong: 0x06, call: 0x85, exit: 0x95 } as const;

/** What the `src` of a 64-bit load or of a call says about its `imm`. */
export const Pseudo = { mapFd: 1, mapValue: 2, btfId: 3, functionAddress: 4, call: 1, kernelFunction: 2 } as const;

const ALU = {
  add: 0x00,
  sub: 0x10,
  mul: 0x20,
  div: 0x30,
  or: 0x40,
  and: 0x50,
  lsh: 0x60,
  rsh: 0x70,
  neg: 0x80,
  mod: 0x90,
  xor: 0xa0,
  mov: 0xb0,
};
const CONDITION = { '==': 0x10, '>': 0x20, '>=': 0x30, '&': 0x40, '!=': 0x50, '<': 0xa0, '<=': 0xb0 };
const WIDTH = { 1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18 };
const MEMORY = 0x60;
const FROM_REGISTER = 0x08;

/** An immediate, or `{ register }`. */
export type Operand = number | { register: number };

const make = (code: number, dst = 0, src = 0, offset = 0, imm = 0): Instruction => ({ code, dst, src, offset, imm });

function withOperand(code: number, dst: number, operand: Operand, offset = 0): Instruction {
  return typeof operand === 'number'
    ? make(code, dst, 0, offset, operand | 0)
    : make(code | FROM_REGISTER, dst, operand.register, offset);
}

/** Builders. A jump's `offset` counts from the next instruction; conditions are unsigned. */
export const asm = {
  alu64: (op: keyof typeof ALU, dst: number, operand: Operand) => withOperand(Class.alu64 | ALU[op], dst, operand),
  alu32: (op: keyof typeof ALU, dst: number, operand: Operand) => withOperand(Class.alu32 | ALU[op], dst, operand),
  toBigEndian: (dst: number, bits: 16 | 32 | 64) => make(0xdc, dst, 0, 0, bits),
  load: (bytes: keyof typeof WIDTH, dst: number, base: number, offset: number) =>
    make(Class.ldx | MEMORY | WIDTH[bytes], dst, base, offset),
  store: (bytes: keyof typeof WIDTH, base: number, offset: number, value: Operand) =>
    typeof value === 'number'
      ? make(Class.st | MEMORY | WIDTH[bytes], base, 0, offset, value | 0)
      : make(Class.stx | MEMORY | WIDTH[bytes], base, value.register, offset),
  loadMap: (dst: number, fd: number) => [make(Opcode.loadWide, dst, Pseudo.mapFd, 0, fd), make(0)],
  jump64: (dst: number, condition: keyof typeof CONDITION, operand: Operand, offset = 0) =>
    withOperand(Class.jump | CONDITION[condition], dst, operand, offset),
  jump32: (dst: number, condition: keyof typeof CONDITION, operand: Operand, offset = 0) =>
    withOperand(Class.jump32 | CONDITION[condition], dst, operand, offset),
  goto: (offset = 0) => make(Opcode.goto, 0, 0, offset),
  callHelper: (helper: number) => make(Opcode.call, 0, 0, 0, helper),
  callFunction: (offset = 0) => make(Opcode.call, 0, Pseudo.call, 0, offset),
  exit: () => make(Opcode.exit),
};

export function encodeInstructions(instructions: readonly Instruction[]): Buffer {
  const bytes = Buffer.alloc(instructions.length * INSTRUCTION_BYTES);
  let at = 0;
  for (const { code, dst, src, offset, imm } of instructions) {
    at = bytes.writeUInt16LE(code | (dst << 8) | (src << 12), at);
    at = bytes.writeInt16LE(offset, at);
    at = bytes.writeInt32LE(imm, at);
  }
  return bytes;
}

export function decodeInstructions(bytes: Buffer): Instruction[] {
  return Array.from({ length: bytes.length / INSTRUCTION_BYTES }, (_, index) => {
    const at = index * INSTRUCTION_BYTES;
    const registers = bytes.readUInt8(at + 1);
    return make(
      bytes.readUInt8(at),
      registers & 15,
      registers >> 4,
      bytes.readInt16LE(at + 2),
      bytes.readInt32LE(at + 4),
    );
  });
}
