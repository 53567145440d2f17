import { XdpchainError } from '../errors.js';

/** No capture tool writes a larger record, so a larger length means a damaged file. */
export const MAX_RECORD_BYTES = 16 * 1024 * 1024;
export const NANOSECONDS_PER_SECOND = 1_000_000_000n;

/** An interface on which packets were captured. */
export interface CaptureInterface {
  readonly name: string | null;
  /** A LINKTYPE number; 1 is Ethernet. */
  readonly linkType: number;
  /** The resolution of its timestamps. */
  readonly ticksPerSecond: bigint;
}

export interface CapturedPacket {
  /** From 1, in the order of the file. */
  readonly number: number;
  /** Nanoseconds since 1970. */
  readonly timestamp: bigint;
  readonly interface: CaptureInterface;
  /** The packet as an Ethernet frame without its checksum; null for a link type that has no such form. */
  readonly frame: Buffer | null;
  /** How many bytes at its end the capture left out. */
  readonly missingBytes: number;
}

export interface RecordSource extends CaptureInterface {
  /** The length of the frame check sequence that ends each packet. */
  readonly checksumBytes: number;
}

/** A packet as the file holds it. */
export interface PacketRecord {
  readonly source: RecordSource;
  readonly timestamp: bigint;
  readonly data: Buffer;
  readonly originalLength: number;
}

export function damaged(offset: number, problem: string): XdpchainError {
  return new XdpchainError('CAPTURE_INVALID', `The capture is damaged at byte ${offset}: ${problem}.`);
}

/** Reads a file's integers in its own byte order. */
export class ByteOrder {
  constructor(readonly littleEndian: boolean) {}

  u16(bytes: Buffer, offset: number): number {
    return this.littleEndian ? bytes.readUInt16LE(offset) : bytes.readUInt16BE(offset);
  }

  u32(bytes: Buffer, offset: number): number {
    return this.littleEndian ? bytes.readUInt32LE(offset) : bytes.readUInt32BE(offset);
  }

  i64(bytes: Buffer, offset: number): bigint {
    return this.littleEndian ? bytes.readBigInt64LE(offset) : bytes.readBigInt64BE(offset);
  }
}
