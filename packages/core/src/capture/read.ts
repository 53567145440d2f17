import { createReadStream } from 'node:fs';
import { XdpchainError } from '../errors.js';
import { printable, systemReason } from '../text.js';
import { ByteReader } from './byte-reader.js';
import { toEthernet } from './ethernet.js';
import type { CapturedPacket, PacketRecord } from './packet.js';
import { pcapRecords } from './pcap.js';
import { pcapngRecords } from './pcapng.js';

const GZIP_MAGIC = 0x1f8b;

async function* fileChunks(path: string): AsyncGenerator<Uint8Array> {
  try {
    yield* path === '-' ? process.stdin : createReadStream(path);
  } catch (cause) {
    throw new XdpchainError('FILE_UNREADABLE', `Cannot read ${printable(path)}: ${systemReason(cause)}.`, { cause });
  }
}

async function* gunzip(input: ByteReader): AsyncGenerator<Uint8Array> {
  const [{ constants, createGunzip }, { pipeline }] = await Promise.all([import('node:zlib'), import('node:stream')]);
  // Without the flush, zlib would discard the whole packets at the end of a cut-off file.
  const inflater = createGunzip({ finishFlush: constants.Z_SYNC_FLUSH });
  try {
    // A failure destroys the inflater, and so reaches the loop that reads it.
    yield* pipeline(input.rest(), inflater, () => {});
  } catch (cause) {
    if (cause instanceof XdpchainError) throw cause;
    throw new XdpchainError('CAPTURE_INVALID', `The capture's gzip data is damaged: ${(cause as Error).message}.`, {
      cause,
    });
  }
}

function toPacket({ source, timestamp, data, originalLength }: PacketRecord, number: number): CapturedPacket {
  const length = Math.max(0, Math.max(originalLength, data.length) - source.checksumBytes);
  return {
    number,
    timestamp,
    interface: source,
    frame: toEthernet(source.linkType, data.length > length ? data.subarray(0, length) : data),
    missingBytes: Math.max(0, length - data.length),
  };
}

/**
 * Reads pcap or pcapng, told by content and perhaps gzipped, from a path, `-` (standard input) or a stream, in constant
 * memory. A file that is cut off or damaged gives its whole packets, then fails with `CAPTURE_TRUNCATED` or
 * `CAPTURE_INVALID`. A frame shares its buffer with its neighbours: copy those that you keep.
 */
export async function* readCapture(source: string | AsyncIterable<Uint8Array>): AsyncGenerator<CapturedPacket> {
  const file = new ByteReader(typeof source === 'string' ? fileChunks(source) : source);
  let input = file;
  try {
    let magic = await input.peek(4);
    if (magic.length === 4 && magic.readUInt16BE() === GZIP_MAGIC) {
      input = new ByteReader(gunzip(file));
      magic = await input.peek(4);
    }
    const records = magic.length === 4 && (pcapRecords(input, magic) ?? pcapngRecords(input, magic));
    if (!records) {
      const name = typeof source === 'string' && source !== '-' ? printable(source) : 'The input';
      const problem = magic.length === 0 ? 'is empty' : 'is neither pcap nor pcapng';
      throw new XdpchainError('CAPTURE_INVALID', `${name} ${problem}. Give a file that tcpdump -w or Wireshark wrote.`);
    }
    let number = 0;
    for await (const record of records) yield toPacket(record, ++number);
  } finally {
    await input.close();
    await file.close();
  }
}
