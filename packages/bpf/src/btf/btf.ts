import { XdpchainError } from '../errors.js';

export const Kind = {
  void: 0,
  int: 1,
  pointer: 2,
  array: 3,
  struct: 4,
  union: 5,
  enum: 6,
  forward: 7,
  typedef: 8,
  volatile: 9,
  const: 10,
  restrict: 11,
  function: 12,
  prototype: 13,
  variable: 14,
  section: 15,
  float: 16,
  declarationTag: 17,
  typeTag: 18,
  enum64: 19,
} as const;

export const BTF_MAGIC = 0xeb9f;

/** A field of a struct or union, or a variable of a data section. */
export interface BtfField {
  name: string;
  typeId: number;
  bitOffset: number;
  /** 0 unless it is a bit field. */
  bits: number;
}

export interface BtfType {
  id: number;
  kind: number;
  name: string;
  /** The size in bytes, or the ID of the type that this one refers to, as the kind has it. */
  sizeOrType: number;
  signed: boolean;
  boolean: boolean;
  fields: BtfField[];
  enumerators: Map<string, bigint>;
  /** Of an array, whose element type is `sizeOrType`. */
  length: number;
}

const TYPE_HEADER = 12;
const FIXED_TAIL: Record<number, number> = {
  [Kind.int]: 4,
  [Kind.array]: 12,
  [Kind.variable]: 4,
  [Kind.declarationTag]: 4,
};
const ITEM_SIZE: Record<number, number> = {
  [Kind.struct]: 12,
  [Kind.union]: 12,
  [Kind.enum]: 8,
  [Kind.prototype]: 8,
  [Kind.section]: 12,
  [Kind.enum64]: 12,
};
const ALIASES: number[] = [Kind.typedef, Kind.volatile, Kind.const, Kind.restrict, Kind.typeTag, Kind.variable];
const MOST_ALIASES = 64;

const invalid = (problem: string) => new XdpchainError('OBJECT_INVALID', `The BTF type information ${problem}.`);

/** Type information. Types are decoded when asked for, so even the kernel's opens quickly. */
export class Btf {
  readonly #bytes: Buffer;
  readonly #strings: number;
  readonly #offsets = [0];

  constructor(bytes: Buffer) {
    if (bytes.length < 24 || bytes.readUInt16LE(0) !== BTF_MAGIC) throw invalid('is damaged or big-endian');
    const header = bytes.readUInt32LE(4);
    const start = header + bytes.readUInt32LE(8);
    const end = start + bytes.readUInt32LE(12);
    this.#bytes = bytes;
    this.#strings = header + bytes.readUInt32LE(16);
    for (let offset = start; offset < end; ) {
      this.#offsets.push(offset);
      const kind = bytes.readUInt8(offset + 7) & 0x1f;
      offset += TYPE_HEADER + (FIXED_TAIL[kind] ?? 0) + (ITEM_SIZE[kind] ?? 0) * bytes.readUInt16LE(offset + 4);
    }
  }

  type(id: number): BtfType {
    const offset = this.#offsets[id];
    if (offset === undefined) throw invalid(`has no type ${id}`);
    const type: BtfType = {
      id,
      kind: Kind.void,
      name: '',
      sizeOrType: 0,
      signed: false,
      boolean: false,
      fields: [],
      enumerators: new Map(),
      length: 0,
    };
    if (id !== 0) this.#decode(type, offset);
    return type;
  }

  /** The type behind any typedefs, qualifiers and variables. */
  resolve(id: number): BtfType {
    return this.aliases(id).at(-1) as BtfType;
  }

  /** The type, and each one that it stands for in turn. */
  aliases(id: number): BtfType[] {
    const chain = [this.type(id)];
    for (let type = chain[0] as BtfType; ALIASES.includes(type.kind); chain.push(type)) {
      if (chain.length > MOST_ALIASES) throw invalid(`has over ${MOST_ALIASES} typedefs in a row`);
      type = this.type(type.sizeOrType);
    }
    return chain;
  }

  find(kind: number, name: string): BtfType | undefined {
    const id = this.#offsets.findIndex(
      (offset, index) =>
        index > 0 && (this.#bytes.readUInt8(offset + 7) & 0x1f) === kind && this.#string(offset) === name,
    );
    return id < 0 ? undefined : this.type(id);
  }

  /** The number in a `__uint(name, number)` declaration, which BTF records as a pointer to an array of that length. */
  declaredNumber(id: number): number | undefined {
    const pointer = this.resolve(id);
    const array = pointer.kind === Kind.pointer ? this.resolve(pointer.sizeOrType) : undefined;
    return array?.kind === Kind.array ? array.length : undefined;
  }

  #string(referenceOffset: number): string {
    const start = this.#strings + this.#bytes.readUInt32LE(referenceOffset);
    return this.#bytes.toString('utf8', start, this.#bytes.indexOf(0, start));
  }

  #decode(type: BtfType, offset: number): void {
    const bytes = this.#bytes;
    const tail = offset + TYPE_HEADER;
    const flagged = bytes.readUInt8(offset + 7) >= 0x80;
    type.kind = bytes.readUInt8(offset + 7) & 0x1f;
    type.name = this.#string(offset);
    type.sizeOrType = bytes.readUInt32LE(offset + 8);
    if (type.kind === Kind.int) {
      type.signed = (bytes.readUInt8(tail + 3) & 1) !== 0;
      type.boolean = (bytes.readUInt8(tail + 3) & 4) !== 0;
    } else if (type.kind === Kind.array) {
      type.sizeOrType = bytes.readUInt32LE(tail);
      type.length = bytes.readUInt32LE(tail + 8);
    }
    const itemSize = ITEM_SIZE[type.kind] ?? 0;
    for (let item = tail; item < tail + itemSize * bytes.readUInt16LE(offset + 4); item += itemSize) {
      if (type.kind === Kind.enum || type.kind === Kind.enum64) {
        const value = type.kind === Kind.enum ? BigInt(bytes.readUInt32LE(item + 4)) : bytes.readBigUInt64LE(item + 4);
        type.signed = flagged;
        type.enumerators.set(this.#string(item), value);
      } else if (type.kind === Kind.section) {
        const variable = this.type(bytes.readUInt32LE(item));
        type.fields.push({
          name: variable.name,
          typeId: variable.id,
          bitOffset: bytes.readUInt32LE(item + 4) * 8,
          bits: 0,
        });
      } else if (type.kind !== Kind.prototype) {
        const place = bytes.readUInt32LE(item + 8);
        const [bitOffset, bits] = flagged ? [place & 0xff_ffff, place >>> 24] : [place, 0];
        type.fields.push({ name: this.#string(item), typeId: bytes.readUInt32LE(item + 4), bitOffset, bits });
      }
    }
  }
}
