/** The classic capture format: draft-ietf-opsawg-pcap. */
import type { ByteReader } from './byte-reader.js';
import { ByteOrder, damaged, MAX_RECORD_BYTES, NANOSECONDS_PER_SECOND, type PacketRecord } from './packet.js';

export const MICROSECOND_MAGIC = 0xa1b2c3d4;
export const NANOSECOND_MAGIC = 0xa1b23c4d;
const MODIFIED_MAGIC = 0xa1b2cd34;

const FILE_HEADER_BYTES = 24;
const CHECKSUM_PRESENT = 1 << 26;

const VARIANTS = new Map([
  [MICROSECOND_MAGIC, { ticksPerSecond: 1_000_000n, recordHeaderBytes: 16 }],
  [NANOSECOND_MAGIC, { ticksPerSecond: NANOSECONDS_PER_SECOND, recordHeaderBytes: 16 }],
  [MODIFIED_MAGIC, { ticksPerSecond: 1_000_000n, recordHeaderBytes: 24 }],
]);

/** The file's packets, or undefined if its first four bytes are not those of a pcap file. */
export function pcapRecords(input: ByteReader, magic: Buffer): AsyncGenerator<PacketRecord> | undefined {
  const order = new ByteOrder(VARIANTS.has(magic.readUInt32LE()));
  const variant = VARIANTS.get(order.u32(magic, 0));
  return variant && readRecords(input, order, variant.ticksPerSecond, variant.recordHeaderBytes);
}

async function* readRecords(
  input: ByteReader,
  order: ByteOrder,
  ticksPerSecond: bigint,
  recordHeaderBytes: number,
): AsyncGenerator<PacketRecord> {
  const fileHeader = await input.take(FILE_HEADER_BYTES);
  const version = order.u16(fileHeader, 4);
  if (version !== 2) throw damaged(4, `pcap has no version ${version}`);
  const link = order.u32(fileHeader, 20);
  const checksumBytes = link & CHECKSUM_PRESENT ? (link >>> 28) * 2 : 0;
  const source = { name: null, linkType: link & 0xffff, ticksPerSecond, checksumBytes };
  const nanosecondsPerTick = NANOSECONDS_PER_SECOND / ticksPerSecond;

  while (!(await input.atEnd())) {
    const start = input.offset;
    const header = await input.take(recordHeaderBytes);
    const length = order.u32(header, 8);
    if (length > MAX_RECORD_BYTES) throw damaged(start, `a packet claims ${length} bytes`);
    yield {
      source,
      timestamp:
        BigInt(order.u32(header, 0)) * NANOSECONDS_PER_SECOND + BigInt(order.u32(header, 4)) * nanosecondsPerTick,
      data: await input.take(length),
      originalLength: order.u32(header, 12),
    };
  }
}
