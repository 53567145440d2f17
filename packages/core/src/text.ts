/** Text as people save it, and text that is safe to show. */
import { createReadStream } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { XdpchainError } from './errors.js';
import { printable } from './printable.js';

export { printable };

type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32le' | 'utf-32be';

const SNIFFED_BYTES = 1024;
const MEBIBYTE = 1024 * 1024;

// UTF-32LE comes first, because its mark starts with that of UTF-16LE.
const BYTE_ORDER_MARKS: [string, Encoding][] = [
  ['fffe0000', 'utf-32le'],
  ['0000feff', 'utf-32be'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
];

const ARCHIVE_SIGNATURES: [string, string][] = [
  ['1f8b08', 'gzip'],
  ['504b0304', 'zip'],
  ['fd377a585a00', 'xz'],
  ['28b52ffd', 'zstd'],
];

const CAPTURE_SIGNATURE = /^(d4c3b2a1|a1b2c3d4|4d3cb2a1|a1b23c4d|0a0d0d0a.{8}(4d3c2b1a|1a2b3c4d))/;

function matchSignature<Value>(bytes: Buffer, signatures: [string, Value][]): Value | undefined {
  const start = bytes.toString('hex', 0, 8);
  return signatures.find(([signature]) => start.startsWith(signature))?.[1];
}

/** Mostly-ASCII text in a wide encoding has its zero bytes at fixed places. */
function guessEncoding(bytes: Buffer): Encoding {
  const sample = bytes.subarray(0, SNIFFED_BYTES);
  if (!sample.includes(0)) return 'utf-8';
  const mostlyZero = (offset: number, stride: number): boolean => {
    const column = sample.filter((_, index) => index % stride === offset);
    return column.filter((byte) => byte === 0).length * 2 > column.length;
  };
  if (mostlyZero(1, 4) && mostlyZero(2, 4)) return mostlyZero(3, 4) ? 'utf-32le' : 'utf-32be';
  if (mostlyZero(1, 2)) return 'utf-16le';
  return mostlyZero(0, 2) ? 'utf-16be' : 'utf-8';
}

function utf32ToUtf16(bytes: Buffer, littleEndian: boolean): Buffer {
  const converted = Buffer.alloc(bytes.length);
  let length = 0;
  for (let offset = 0; offset + 4 <= bytes.length; offset += 4) {
    const point = littleEndian ? bytes.readUInt32LE(offset) : bytes.readUInt32BE(offset);
    length += converted.write(point > 0x10ffff ? '\ufffd' : String.fromCodePoint(point), length, 'utf16le');
  }
  return converted.subarray(0, length);
}

function decodeAs(bytes: Buffer, encoding: Encoding): string {
  if (encoding === 'utf-8') return bytes.toString('utf8');
  if (encoding === 'utf-16le') return bytes.toString('utf16le');
  if (encoding === 'utf-16be') {
    return Buffer.from(bytes.subarray(0, bytes.length & ~1))
      .swap16()
      .toString('utf16le');
  }
  return utf32ToUtf16(bytes, encoding === 'utf-32le').toString('utf16le');
}

/**
 * Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with `\n`.
 * Bytes of a legacy code page become U+FFFD. Binary data fails with `NOT_TEXT`, whose message starts with `name`.
 */
export function decodeText(bytes: Uint8Array, name = 'The input'): string {
  const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  const archive = matchSignature(buffer, ARCHIVE_SIGNATURES);
  if (archive) throw new XdpchainError('NOT_TEXT', `${printable(name)} is a ${archive} file. Unpack it first.`);
  if (CAPTURE_SIGNATURE.test(buffer.toString('hex', 0, 12)))
    throw new XdpchainError('NOT_TEXT', `${printable(name)} is a packet capture, where a text file is expected.`);

  let text = decodeAs(buffer, matchSignature(buffer, BYTE_ORDER_MARKS) ?? guessEncoding(buffer));
  if (text.includes('\0')) {
    throw new XdpchainError('NOT_TEXT', `${printable(name)} holds NUL bytes, so it is not text. Save it as UTF-8.`);
  }
  if (text.includes('\r')) text = text.replace(/\r\r\n|\r\n?/g, '\n');
  // Files that were joined have a mark at the start of each part.
  if (text.includes('\ufeff')) text = text.replace(/^\ufeff+/gm, '');
  // DOS tools end a file with Ctrl-Z.
  return text.endsWith('\x1a') ? text.slice(0, -1) : text;
}

/** The system's own words for a failed file operation, without Node's prefix and path. */
export function systemReason(error: unknown): string {
  const { errno, message } = error as NodeJS.ErrnoException;
  return (errno === undefined ? undefined : getSystemErrorMap().get(errno)?.[1]) ?? message;
}

/** Reads a file, a pipe or `-` (standard input) through `decodeText`, and stops as soon as it exceeds `limit` bytes. */
export async function readText(path: string, limit: number): Promise<string> {
  const name = path === '-' ? 'Standard input' : printable(path);
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const source = path === '-' ? process.stdin : createReadStream(path, { highWaterMark: MEBIBYTE / 4 });
    for await (const chunk of source as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > limit) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    throw new XdpchainError('FILE_UNREADABLE', `Cannot read ${name}: ${systemReason(cause)}.`, { cause });
  }
  if (size > limit) {
    const shown = limit % MEBIBYTE === 0 ? `${limit / MEBIBYTE} MiB` : `${limit} bytes`;
    throw new XdpchainError('FILE_TOO_LARGE', `${name} is larger than the limit of ${shown}.`);
  }
  return decodeText(Buffer.concat(chunks), name);
}
