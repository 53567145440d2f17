import { BTF_MAGIC, Kind } from './btf.js';

/** A function of a generated program. */
export interface FunctionInfo {
  name: string;
  /** The index of its first instruction. */
  start: number;
  /** A global one takes the XDP context and is verified alone; a static one is verified at each call. */
  global: boolean;
}

const INT = 1;
const CONTEXT_STRUCT = 2;
const CONTEXT_POINTER = 3;
const XDP_PROTOTYPE = 4;
const OPAQUE_PROTOTYPE = 5;
export const FIRST_FUNCTION_TYPE = 6;

const toBytes = (words: number[]) => Buffer.from(Uint32Array.from(words).buffer);

/** The BTF and `func_info` that the kernel wants for a program with several functions. */
export function describeFunctions(functions: FunctionInfo[]): { btf: Buffer; functionInfo: Buffer } {
  let strings = '\0';
  const intern = (text: string) => {
    strings += `${text}\0`;
    return strings.length - text.length - 1;
  };
  const type = (name: string, kind: number, count: number, ...rest: number[]) => [
    name ? intern(name) : 0,
    (kind << 24) | count,
    ...rest,
  ];
  const contextFields = ['data', 'data_end', 'data_meta', 'ingress_ifindex', 'rx_queue_index', 'egress_ifindex'];
  const fields = contextFields.flatMap((name, index) => [intern(name), INT, index * 32]);
  const types = toBytes([
    ...type('int', Kind.int, 0, 4, 0x0100_0020),
    ...type('xdp_md', Kind.struct, contextFields.length, contextFields.length * 4, ...fields),
    ...type('', Kind.pointer, 0, CONTEXT_STRUCT),
    ...type('', Kind.prototype, 1, INT, intern('ctx'), CONTEXT_POINTER),
    ...type('', Kind.prototype, 0, INT),
    ...functions.flatMap(({ name, global }) =>
      type(name, Kind.function, Number(global), global ? XDP_PROTOTYPE : OPAQUE_PROTOTYPE),
    ),
  ]);
  const header = toBytes([BTF_MAGIC | (1 << 16), 24, 0, types.length, types.length, strings.length]);
  return {
    btf: Buffer.concat([header, types, Buffer.from(strings, 'latin1')]),
    functionInfo: toBytes(functions.flatMap(({ start }, index) => [start, FIRST_FUNCTION_TYPE + index])),
  };
}
