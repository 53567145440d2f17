/**
 * Converts between bytes and the values that BTF describes:
 * - integers of up to 32 bits are numbers and wider ones bigints; `__be16`, `__be32` and `__be64` are byte-swapped;
 * - an enum is its enumerator's name where it has one, and `_Bool` a boolean;
 * - an array of bytes is a Buffer, any other an array;
 * - a struct, union or data section is an object. Fields left out of one are written as zero.
 * Raw bytes of the right length may be written in place of any value.
 */
import { XdpchainError } from '../errors.js';
import { type Btf, type BtfField, type BtfType, Kind } from './btf.js';

export interface Codec {
  readonly size: number;
  /** Equal for two types exactly when their fields have the same names, places and widths. */
  readonly layout: string;
  read(bytes: Buffer, offset: number): unknown;
  write(bytes: Buffer, offset: number, value: unknown, path: string): void;
}

const MOST_NESTING = 32;

const invalid = (path: string, wanted: string) => new XdpchainError('VALUE_INVALID', `${path} must be ${wanted}.`);

function toInteger(value: unknown, bits: number, signed: boolean, path: string): bigint {
  const isInteger =
    typeof value === 'bigint' ||
    typeof value === 'boolean' ||
    Number.isSafeInteger(value) ||
    (typeof value === 'string' && /^(-?\d+|0x[\da-f]+)$/i.test(value));
  const integer = isInteger ? BigInt(value as number) : undefined;
  const [least, most] = signed
    ? [-(1n << BigInt(bits - 1)), (1n << BigInt(bits - 1)) - 1n]
    : [0n, (1n << BigInt(bits)) - 1n];
  if (integer === undefined || integer < least || integer > most) {
    throw invalid(path, `a whole number from ${least} to ${most}`);
  }
  return BigInt.asUintN(bits, integer);
}

function readUnsigned(bytes: Buffer, offset: number, size: number): bigint {
  let value = 0n;
  for (let index = size - 1; index >= 0; index--) value = (value << 8n) | BigInt(bytes.readUInt8(offset + index));
  return value;
}

function writeUnsigned(bytes: Buffer, offset: number, size: number, value: bigint): void {
  for (let index = 0; index < size; index++)
    bytes.writeUInt8(Number((value >> BigInt(8 * index)) & 0xffn), offset + index);
}

export function integerCodec(size: number, signed = false, bigEndian = false): Codec {
  const limit = size <= 4 ? 2 ** (size * 8 - Number(signed)) : 0;
  return {
    size,
    layout: `${bigEndian ? 'be' : 'i'}${size * 8}`,
    read(bytes, offset) {
      if (size > 8) return readUnsigned(bytes, offset, size);
      if (bigEndian) return size === 8 ? bytes.readBigUInt64BE(offset) : bytes.readUIntBE(offset, size);
      if (size === 8) return signed ? bytes.readBigInt64LE(offset) : bytes.readBigUInt64LE(offset);
      return signed ? bytes.readIntLE(offset, size) : bytes.readUIntLE(offset, size);
    },
    write(bytes, offset, value, path) {
      if (typeof value === 'number' && Number.isInteger(value) && value >= 0 && value < limit) {
        bytes.writeUIntLE(value, offset, size);
      } else {
        writeUnsigned(bytes, offset, size, toInteger(value, size * 8, signed, path));
      }
      if (bigEndian) bytes.subarray(offset, offset + size).reverse();
    },
  };
}

export function bytesCodec(size: number): Codec {
  return {
    size,
    layout: `i8[${size}]`,
    read: (bytes, offset) => Buffer.from(bytes.subarray(offset, offset + size)),
    write(bytes, offset, value, path) {
      const source = typeof value === 'string' ? Buffer.from(value) : value;
      if (!(Array.isArray(source) || source instanceof Uint8Array) || source.length > size) {
        throw invalid(path, `at most ${size} bytes`);
      }
      bytes.fill(0, offset, offset + size);
      bytes.set(Array.isArray(source) ? source.map((byte) => Number(toInteger(byte, 8, false, path))) : source, offset);
    },
  };
}

function bitFieldCodec(shift: number, bits: number, signed: boolean): Codec {
  const size = Math.ceil((shift + bits) / 8);
  const mask = ((1n << BigInt(bits)) - 1n) << BigInt(shift);
  return {
    size,
    layout: `bits${shift}+${bits}`,
    read(bytes, offset) {
      const raw = (readUnsigned(bytes, offset, size) & mask) >> BigInt(shift);
      const value = signed ? BigInt.asIntN(bits, raw) : raw;
      return bits > 32 ? value : Number(value);
    },
    write(bytes, offset, value, path) {
      const others = readUnsigned(bytes, offset, size) & ~mask;
      writeUnsigned(bytes, offset, size, others | (toInteger(value, bits, signed, path) << BigInt(shift)));
    },
  };
}

function enumCodec(type: BtfType): Codec {
  const integer = integerCodec(type.sizeOrType, type.signed);
  const truncated = (value: bigint) => BigInt.asUintN(integer.size * 8, value);
  const names = new Map([...type.enumerators].reverse().map(([name, value]) => [truncated(value), name]));
  return {
    ...integer,
    read: (bytes, offset) => names.get(readUnsigned(bytes, offset, integer.size)) ?? integer.read(bytes, offset),
    write(bytes, offset, value, path) {
      if (typeof value !== 'string' || /^-?\d/.test(value)) return integer.write(bytes, offset, value, path);
      const number = type.enumerators.get(value);
      if (number === undefined) throw invalid(path, `a number or one of ${[...type.enumerators.keys()].join(', ')}`);
      writeUnsigned(bytes, offset, integer.size, truncated(number));
    },
  };
}

function arrayCodec(element: Codec, length: number): Codec {
  return {
    size: element.size * length,
    layout: `${element.layout}[${length}]`,
    read: (bytes, offset) => Array.from({ length }, (_, index) => element.read(bytes, offset + index * element.size)),
    write(bytes, offset, value, path) {
      const items = ArrayBuffer.isView(value) ? Array.from(value as Uint32Array) : value;
      if (!Array.isArray(items) || items.length > length) throw invalid(path, `a list of at most ${length} items`);
      for (const [index, item] of items.entries()) {
        writeValue(element, bytes, offset + index * element.size, item, `${path}[${index}]`);
      }
    },
  };
}

export interface Field {
  offset: number;
  codec: Codec;
}

/** The named fields of a struct, union or data section, with those of anonymous members among them. */
export function fieldsOf(btf: Btf, type: BtfType, depth = 0): Map<string, Field> {
  if (depth > MOST_NESTING) throw invalid('A type', `nested at most ${MOST_NESTING} deep`);
  const expand = ({ name, typeId, bitOffset, bits }: BtfField): [string, Field][] => {
    const offset = Math.floor(bitOffset / 8);
    if (name === '') {
      const inner = [...fieldsOf(btf, btf.resolve(typeId), depth + 1)];
      return inner.map(([innerName, field]) => [innerName, { ...field, offset: offset + field.offset }]);
    }
    const codec = bits
      ? bitFieldCodec(bitOffset % 8, bits, btf.resolve(typeId).signed)
      : codecOf(btf, typeId, depth + 1);
    return [[name, { offset, codec }]];
  };
  return new Map(type.fields.flatMap(expand));
}

function recordCodec(size: number, fields: Map<string, Field>): Codec {
  return {
    size,
    layout: `{${[...fields].map(([name, { offset, codec }]) => `${name}@${offset}:${codec.layout}`)}}${size}`,
    read(bytes, start) {
      const record: Record<string, unknown> = {};
      for (const [name, { offset, codec }] of fields) record[name] = codec.read(bytes, start + offset);
      return record;
    },
    write(bytes, start, value, path) {
      const wanted = () => `an object with fields from: ${[...fields.keys()].join(', ')}`;
      if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) throw invalid(path, wanted());
      for (const [name, item] of Object.entries(value)) {
        const field = fields.get(name);
        if (!field) throw invalid(path, `${wanted()} (it has no ${JSON.stringify(name)})`);
        if (item !== undefined) writeValue(field.codec, bytes, start + field.offset, item, `${path}.${name}`);
      }
    },
  };
}

export function writeValue(codec: Codec, bytes: Buffer, offset: number, value: unknown, path: string): void {
  if (value instanceof Uint8Array && value.length === codec.size) bytes.set(value, offset);
  else codec.write(bytes, offset, value, path);
}

export function codecOf(btf: Btf, typeId: number, depth = 0): Codec {
  if (depth > MOST_NESTING) throw invalid('A type', `nested at most ${MOST_NESTING} deep`);
  const aliases = btf.aliases(typeId);
  const type = aliases.at(-1) as BtfType;
  switch (type.kind) {
    case Kind.int: {
      const bigEndian = aliases.some(({ kind, name }) => kind === Kind.typedef && /^__be(16|32|64)$/.test(name));
      const integer = integerCodec(type.sizeOrType, type.signed, bigEndian);
      return type.boolean ? { ...integer, read: (bytes, offset) => bytes.readUInt8(offset) !== 0 } : integer;
    }
    case Kind.enum:
    case Kind.enum64:
      return enumCodec(type);
    case Kind.pointer:
      return integerCodec(8);
    case Kind.array: {
      const element = codecOf(btf, type.sizeOrType, depth + 1);
      const isByte = element.size === 1 && btf.resolve(type.sizeOrType).kind === Kind.int;
      return isByte ? bytesCodec(type.length) : arrayCodec(element, type.length);
    }
    case Kind.struct:
    case Kind.union:
    case Kind.section:
      return recordCodec(type.sizeOrType, fieldsOf(btf, type, depth));
    default:
      return bytesCodec(type.kind === Kind.float ? type.sizeOrType : 0);
  }
}

/** The codec of a map's key or value. Without BTF, 1, 2, 4 and 8 bytes are taken for an unsigned integer. */
export function mapCodec(btf: Btf | null, typeId: number, size: number): Codec {
  const typed = btf && typeId !== 0 ? codecOf(btf, typeId) : undefined;
  if (typed?.size === size) return typed;
  return [1, 2, 4, 8].includes(size) ? integerCodec(size) : bytesCodec(size);
}
