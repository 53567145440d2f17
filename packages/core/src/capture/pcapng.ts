/** The block-based capture format: draft-ietf-opsawg-pcapng. */
import type { ByteReader } from './byte-reader.js';
import {
  ByteOrder,
  damaged,
  MAX_RECORD_BYTES,
  NANOSECONDS_PER_SECOND,
  type PacketRecord,
  type RecordSource,
} from './packet.js';

export const BLOCK = { section: 0x0a0d0d0a, interface: 1, oldPacket: 2, simplePacket: 3, packet: 6 } as const;
export const OPTION = { end: 0, comment: 1, name: 2, verdict: 7, resolution: 9, checksum: 13, offset: 14 } as const;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;

const MAX_INTERFACES = 65_536;
const MAX_NAME_BYTES = 256;
/** The type, and the length before and after the body. */
const FRAMING_BYTES = 12;
/** The fixed part of the body of each block that is read; all others are skipped. */
const FIXED_BYTES = new Map<number, number>([
  [BLOCK.section, 16],
  [BLOCK.interface, 8],
  [BLOCK.oldPacket, 20],
  [BLOCK.simplePacket, 4],
  [BLOCK.packet, 20],
]);

interface Described extends RecordSource {
  readonly snapLength: number;
  readonly epoch: bigint;
}

interface Block {
  readonly type: number;
  readonly start: number;
  readonly order: ByteOrder;
  readonly body: Buffer;
}

export const padded = (length: number): number => (length + 3) & ~3;

/** The file's packets, or undefined if its first four bytes are not those of a pcapng file. */
export function pcapngRecords(input: ByteReader, magic: Buffer): AsyncGenerator<PacketRecord> | undefined {
  return magic.readUInt32LE() === BLOCK.section ? readRecords(input) : undefined;
}

async function* readRecords(input: ByteReader): AsyncGenerator<PacketRecord> {
  let order = new ByteOrder(true);
  let interfaces: Described[] = [];
  while (!(await input.atEnd())) {
    const block = await readBlock(input, order);
    if (!block) continue;
    if (block.type === BLOCK.section) {
      order = block.order;
      interfaces = [];
      const version = order.u16(block.body, 4);
      if (version !== 1) throw damaged(block.start, `pcapng has no version ${version}`);
    } else if (block.type === BLOCK.interface) {
      if (interfaces.length === MAX_INTERFACES) throw damaged(block.start, `it has over ${MAX_INTERFACES} interfaces`);
      interfaces.push(describeInterface(block));
    } else {
      yield block.type === BLOCK.simplePacket ? simplePacket(block, interfaces) : timedPacket(block, interfaces);
    }
  }
}

async function readBlock(input: ByteReader, sectionOrder: ByteOrder): Promise<Block | undefined> {
  const start = input.offset;
  const header = await input.take(8);
  const type = sectionOrder.u32(header, 0);
  const order = type === BLOCK.section ? await readByteOrder(input) : sectionOrder;
  const length = order.u32(header, 4);
  const fixedBytes = FIXED_BYTES.get(type);
  const tooLong = fixedBytes !== undefined && length > MAX_RECORD_BYTES;
  if (tooLong || length % 4 !== 0 || length < FRAMING_BYTES + (fixedBytes ?? 0)) {
    throw damaged(start, `a block claims ${length} bytes`);
  }
  if (fixedBytes === undefined) await input.skip(length - FRAMING_BYTES);
  const rest = await input.take(fixedBytes === undefined ? 4 : length - 8);
  if (order.u32(rest, rest.length - 4) !== length) throw damaged(start, "a block's two lengths differ");
  return fixedBytes === undefined ? undefined : { type, start, order, body: rest.subarray(0, -4) };
}

async function readByteOrder(input: ByteReader): Promise<ByteOrder> {
  const magic = await input.peek(4);
  // A file that ends here is cut off rather than damaged, and `take` says so.
  if (magic.length < 4) await input.take(4);
  const order = new ByteOrder(magic.readUInt32LE() === BYTE_ORDER_MAGIC);
  if (order.u32(magic, 0) !== BYTE_ORDER_MAGIC) throw damaged(input.offset, 'a section has no byte-order mark');
  return order;
}

function readOptions({ body, order, start }: Block, from: number): Map<number, Buffer> {
  const options = new Map<number, Buffer>();
  for (let offset = from; offset + 4 <= body.length; ) {
    const code = order.u16(body, offset);
    if (code === OPTION.end) break;
    const end = offset + 4 + order.u16(body, offset + 2);
    if (end > body.length) throw damaged(start, 'an option runs past its block');
    options.set(code, body.subarray(offset + 4, end));
    offset = padded(end);
  }
  return options;
}

function describeInterface(block: Block): Described {
  const { body, order } = block;
  const options = readOptions(block, 8);
  const resolution = options.get(OPTION.resolution)?.[0] ?? 6;
  const offset = options.get(OPTION.offset);
  const checksum = options.get(OPTION.checksum)?.[0] ?? 0;
  return {
    name: options.get(OPTION.name)?.toString('utf8', 0, MAX_NAME_BYTES).replaceAll('\0', '') ?? null,
    linkType: order.u16(body, 0),
    snapLength: order.u32(body, 4),
    ticksPerSecond: (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f),
    epoch: offset?.length === 8 ? order.i64(offset, 0) * NANOSECONDS_PER_SECOND : 0n,
    // The draft says bits and its example gives bytes, so writers use both.
    checksumBytes: checksum < 8 ? checksum : checksum >> 3,
  };
}

function interfaceOf(block: Block, interfaces: Described[], index: number): Described {
  const described = interfaces[index];
  if (!described) throw damaged(block.start, `a packet names interface ${index}, which the file does not describe`);
  return described;
}

function timedPacket(block: Block, interfaces: Described[]): PacketRecord {
  const { body, order } = block;
  const source = interfaceOf(block, interfaces, block.type === BLOCK.packet ? order.u32(body, 0) : order.u16(body, 0));
  const ticks = (BigInt(order.u32(body, 4)) << 32n) | BigInt(order.u32(body, 8));
  const end = 20 + order.u32(body, 12);
  if (end > body.length) throw damaged(block.start, 'a packet runs past its block');
  return {
    source,
    timestamp: source.epoch + (ticks * NANOSECONDS_PER_SECOND) / source.ticksPerSecond,
    data: body.subarray(20, end),
    originalLength: order.u32(body, 16),
  };
}

function simplePacket(block: Block, interfaces: Described[]): PacketRecord {
  const source = interfaceOf(block, interfaces, 0);
  const originalLength = block.order.u32(block.body, 0);
  const length = Math.min(originalLength, source.snapLength || originalLength);
  return { source, timestamp: 0n, data: block.body.subarray(4, 4 + length), originalLength };
}
