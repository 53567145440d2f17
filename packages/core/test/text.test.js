import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, describe, expect, test } from 'vitest';
import { decodeText, printable, readText } from '../dist/text.js';

const utf32le = (text) => Buffer.from(Uint32Array.from(text, (character) => character.codePointAt(0)).buffer);
const encoders = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-16LE': (text) => Buffer.from(text, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(text, 'utf16le').swap16(),
  'UTF-32LE': utf32le,
  'UTF-32BE': (text) => utf32le(text).swap32(),
};
const sample = '# Büro 東京 🙂\n192.0.2.1\n2001:db8::/32\n';

describe('decodeText', () => {
  test.each(Object.entries(encoders))('reads %s with any mark and line ending', (_name, encode) => {
    for (const mark of ['', '\ufeff']) {
      for (const ending of ['\n', '\r\n', '\r', '\r\r\n']) {
        expect(decodeText(encode(mark + sample.replaceAll('\n', ending)))).toBe(sample);
      }
      expect(decodeText(encode(`${mark}a`))).toBe('a');
      expect(decodeText(encode(mark))).toBe('');
    }
  });

  test('drops the marks of joined files and a final Ctrl-Z', () => {
    expect(decodeText(Buffer.from('\ufeffa\n\ufeffb\n\x1a'))).toBe('a\nb\n');
  });

  test('keeps the ASCII of a legacy code page', () => {
    expect(decodeText(Buffer.from('Büro:192.0.2.1', 'latin1'))).toBe('B\ufffdro:192.0.2.1');
  });

  test('refuses archives and binary data', () => {
    expect(() => decodeText(gzipSync(sample), 'a.gz')).toThrow('a.gz is a gzip file');
    expect(() => decodeText(Buffer.from(`${sample}\0\0\0\0`))).toThrow('not text');
  });

  test('gives clean text or NOT_TEXT for any bytes', () => {
    const bytes = fc.array(fc.oneof(fc.constantFrom(0, 0xff, 0xfe, 13), fc.nat(255)));
    const property = fc.property(bytes, (values) => {
      let text;
      try {
        text = decodeText(Uint8Array.from(values));
      } catch (error) {
        return error.code === 'NOT_TEXT';
      }
      return !/[\r\0]/.test(text);
    });
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });
});

describe('readText', () => {
  const folder = mkdtempSync(join(tmpdir(), 'xdpchain-text-'));
  afterAll(() => rmSync(folder, { recursive: true }));

  test('reads up to the limit and no further', async () => {
    const path = join(folder, 'list');
    writeFileSync(path, 'a\r\nb');
    expect(await readText(path, 4)).toBe('a\nb');
    await expect(readText(path, 3)).rejects.toMatchObject({ code: 'FILE_TOO_LARGE' });
    await expect(readText('/dev/zero', 1 << 20)).rejects.toThrow('limit of 1 MiB');
  });

  test('names the file and the cause', async () => {
    await expect(readText(join(folder, 'gone'), 9)).rejects.toThrow(/gone: no such file or directory/);
    await expect(readText(folder, 9)).rejects.toMatchObject({ code: 'FILE_UNREADABLE' });
  });
});

test('printable escapes what a terminal would obey, and nothing else', () => {
  expect(printable('a\x1b[2J\n\x9b\u202eb')).toBe('a\\x1b[2J\\n\\x9b\\u{202e}b');
  expect(printable('Büro 東京 🙂')).toBe('Büro 東京 🙂');
});
