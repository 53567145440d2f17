/** Gets a list from a file, a stream or bytes, gzipped or not. */
import { createReadStream } from 'node:fs';
import { promisify } from 'node:util';
import { decodeText, printable, systemReason, XdpchainError } from '@xdpchain/core';
import type { ParsedList } from './collector.js';
import { parseList } from './parse.js';

/** A path, the file's bytes, or a stream of them. */
export type ListSource = string | Uint8Array | AsyncIterable<Uint8Array>;

export type ImportProgress = { step: 'read'; bytes: number } | { step: 'parse'; share: number } | { step: 'load' };

export interface ReadOptions {
  skipInvalid?: boolean | undefined;
  onProgress?: ((progress: ImportProgress) => void) | undefined;
}

const MAX_MEBIBYTES = 256;
const MAX_BYTES = MAX_MEBIBYTES << 20;

export function describeSource(source: ListSource): string {
  return typeof source === 'string' ? printable(source) : 'The input';
}

function tooLarge(name: string): XdpchainError {
  return new XdpchainError('LIST_TOO_LARGE', `${name} holds more than the limit of ${MAX_MEBIBYTES} MiB of text.`);
}

async function readBytes(source: ListSource, name: string, { onProgress }: ReadOptions): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  try {
    const stream: AsyncIterable<Uint8Array> | Uint8Array[] =
      typeof source === 'string'
        ? createReadStream(source, { highWaterMark: 1 << 20 })
        : source instanceof Uint8Array
          ? [source]
          : source;
    for await (const chunk of stream) {
      bytes += chunk.length;
      if (bytes > MAX_BYTES) break;
      chunks.push(chunk);
      onProgress?.({ step: 'read', bytes });
    }
  } catch (cause) {
    throw new XdpchainError('FILE_UNREADABLE', `Cannot read ${name}: ${systemReason(cause)}.`, { cause });
  }
  if (bytes > MAX_BYTES) throw tooLarge(name);
  return Buffer.concat(chunks);
}

async function unpack(bytes: Buffer, name: string): Promise<Buffer> {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  const { gunzip } = await import('node:zlib');
  try {
    return await promisify(gunzip)(bytes, { maxOutputLength: MAX_BYTES, chunkSize: 1 << 20 });
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(name);
    throw new XdpchainError('LIST_INVALID', `${name}: the gzip data is broken or cut short. Download it again.`, {
      cause,
    });
  }
}

export async function readList(source: ListSource, options: ReadOptions = {}): Promise<ParsedList> {
  const name = describeSource(source);
  const text = decodeText(await unpack(await readBytes(source, name, options), name), name);
  const { skipInvalid, onProgress } = options;
  return parseList(text, name, { skipInvalid, onProgress: (share) => onProgress?.({ step: 'parse', share }) });
}

export function emptyListError(source: ListSource): XdpchainError {
  const problem = `${describeSource(source)} holds no addresses, as after a failed download, so nothing was changed.`;
  return new XdpchainError('LIST_EMPTY', `${problem} To do without a list, remove it.`);
}
