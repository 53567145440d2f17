/** Puts a filter expression into the slots that bpf/filter.h leaves in the compiled object. */
import { readFile } from 'node:fs/promises';
import { XdpchainError } from '@xdpchain/core';
import { asm, compilePcapFilter, encodeInstructions } from '@xdpchain/core/bpf';
import { loadsAtFixedOffset, translate } from './translate.js';

const MARKER = encodeInstructions([asm.alu64('mov', 0, 0x7c9f11e7)]);
const MOST_INSTRUCTIONS = 8192;
/** The compiled objects, by the instructions in their slots. */
const OBJECTS = [
  { file: '../events.bpf.o', slotLength: 512 },
  { file: '../events-long.bpf.o', slotLength: MOST_INSTRUCTIONS },
];
/** Linux's socket filters read a packet's direction and its interface at these offsets. */
const SOCKET_FIELDS = [0xfffff004, 0xfffff008];

/** A command checks its filter before it touches anything, and names should be looked up only once. */
let checked: { expression: string; object: Buffer } | undefined;

async function compile(expression: string): Promise<Buffer> {
  const program = await compilePcapFilter(expression);
  if (program.some((instruction) => loadsAtFixedOffset(instruction) && SOCKET_FIELDS.includes(instruction.k))) {
    throw new XdpchainError(
      'FILTER_INVALID',
      'XDP has no "inbound", "outbound" or "ifindex". Leave that term out: the logger sees arriving packets only.',
    );
  }
  const translated = translate(program);
  for (const { file, slotLength } of OBJECTS) {
    const code = translated.assemble(slotLength);
    if (!code) continue;
    const object = await readFile(new URL(file, import.meta.url));
    for (let at = object.indexOf(MARKER); at >= 0; at = object.indexOf(MARKER, at + code.length)) code.copy(object, at);
    return object;
  }
  throw new XdpchainError(
    'FILTER_INVALID',
    `The filter needs more than ${MOST_INSTRUCTIONS} BPF instructions. ` +
      'Shorten it: "net" for many hosts, "portrange" for many ports, "ip host" for "host".',
  );
}

export async function checkFilter(expression: string): Promise<void> {
  checked = { expression, object: await compile(expression) };
}

/** The bytes of an object that runs the filter. */
export async function objectWithFilter(expression: string): Promise<Buffer> {
  return checked?.expression === expression ? checked.object : compile(expression);
}
