import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterAll, describe, expect, test } from 'vitest';
import { readCapture } from '../dist/capture/read.js';
import { CaptureWriter } from '../dist/capture/write.js';

const folder = mkdtempSync(join(tmpdir(), 'xdpchain-capture-'));
afterAll(() => rmSync(folder, { recursive: true }));

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const ipv4 = hex('4500001c 00000000 40110000 c0000201 c0000202 04000035 00080000');
const ipv6 = hex(`60000000 00003b40 ${'20010db8'.padEnd(32, '0').repeat(2)}`);
const madeUp = '020000000002 020000000001';
const frame = Buffer.concat([hex(`${madeUp} 0800`), ipv4]);

/** Builders of both formats in one byte order. */
function builders(order) {
  const integers = (size) => (values) => {
    const bytes = Buffer.alloc(size * values.length);
    for (const [index, value] of values.entries()) bytes[`writeUInt${order}`](value, index * size, size);
    return bytes;
  };
  const [u16, u32] = [integers(2), integers(4)];
  const pad = (bytes) => Buffer.concat([bytes], (bytes.length + 3) & ~3);
  const block = (type, ...parts) => {
    const body = Buffer.concat(parts.map(pad));
    return Buffer.concat([u32([type, body.length + 12]), body, u32([body.length + 12])]);
  };
  return {
    u16,
    u32,
    block,
    pcap: (packets, { magic = 0xa1b2c3d4, link = 1, missing = 0 } = {}) =>
      Buffer.concat([
        u32([magic]),
        u16([2, 4]),
        u32([0, 0, 65535, link]),
        ...packets.flatMap((data) => [u32([7, 5, data.length, data.length + missing]), data]),
      ]),
    section: () => block(0x0a0d0d0a, u32([0x1a2b3c4d]), u16([1, 0]), Buffer.alloc(8, 0xff)),
    link: (type, ...options) =>
      block(1, u16([type, 0]), u32([0]), ...options.flatMap(([code, value]) => [u16([code, value.length]), value])),
    packet: (index, ticks, data) => block(6, u32([index, 0, ticks, data.length, data.length]), data),
  };
}
const [little, big] = [builders('LE'), builders('BE')];

const twoSections = Buffer.concat([
  little.section(),
  little.link(1, [2, Buffer.from('eth0')], [9, Buffer.of(9)]),
  little.link(101, [9, Buffer.of(0x8a)], [14, little.u32([3, 0])]),
  little.packet(0, 1500, frame),
  little.block(4, Buffer.alloc(40, 1)),
  little.packet(1, 512, ipv4),
  big.section(),
  big.link(1),
  big.block(3, big.u32([frame.length]), frame),
  big.block(2, big.u16([0, 9]), big.u32([0, 2, frame.length, frame.length]), frame),
]);

async function read(bytes, chunkSize = 4096) {
  async function* chunks() {
    for (let offset = 0; offset < bytes.length; offset += chunkSize) yield bytes.subarray(offset, offset + chunkSize);
  }
  const packets = [];
  try {
    for await (const packet of readCapture(chunks())) packets.push(packet);
    return { packets };
  } catch (error) {
    return { packets, error };
  }
}

describe('readCapture', () => {
  test.each([
    ['little', 0xa1b2c3d4, 7_000_005_000n],
    ['big', 0xa1b2c3d4, 7_000_005_000n],
    ['little', 0xa1b23c4d, 7_000_000_005n],
    ['big', 0xa1b23c4d, 7_000_000_005n],
  ])('reads %s-endian pcap with magic %i', async (order, magic, timestamp) => {
    const { packets, error } = await read({ little, big }[order].pcap([frame, frame], { magic }));
    expect(error).toBeUndefined();
    expect(packets).toMatchObject([1, 2].map((number) => ({ number, timestamp, frame, missingBytes: 0 })));
  });

  test.each([1, 7, 4096])('reads sections, interfaces and every packet block in chunks of %i', async (size) => {
    for (const bytes of [twoSections, gzipSync(twoSections)]) {
      const { packets, error } = await read(bytes, size);
      expect(error).toBeUndefined();
      expect(packets.map((packet) => [packet.interface.name, packet.timestamp, packet.frame])).toEqual([
        ['eth0', 1500n, frame],
        [null, 3_500_000_000n, frame],
        [null, 0n, frame],
        [null, 2000n, frame],
      ]);
    }
  });

  test.each([
    ['raw IPv6', 101, '', ipv6, `${madeUp} 86dd`],
    ['BSD loopback', 0, '02000000', ipv4, `${madeUp} 0800`],
    ['cooked', 113, '0001 0001 0006 0a0b0c0d0e0f0000 0800', ipv4, 'ffffffffffff 0a0b0c0d0e0f 0800'],
    ['cooked v2', 276, '86dd 0000 00000002 fffe 00 00 0000000000000000', ipv6, `${madeUp} 86dd`],
    ['cooked CAN', 113, '0000 0118 0000 0000000000000000 000c', ipv4, null],
    ['802.11', 105, '', ipv4, null],
  ])('frames %s', async (_name, link, header, payload, expected) => {
    const { packets } = await read(little.pcap([Buffer.concat([hex(header), payload])], { link }));
    expect(packets[0].frame).toEqual(expected && Buffer.concat([hex(expected), payload]));
  });

  test('drops the frame check sequence, and counts what the snapshot length cut', async () => {
    const checked = await read(little.pcap([Buffer.concat([frame, hex('deadbeef')])], { link: 0x2400_0001 }));
    expect(checked.packets).toMatchObject([{ frame, missingBytes: 0 }]);
    expect((await read(little.pcap([frame], { missing: 9 }))).packets).toMatchObject([{ frame, missingBytes: 9 }]);
  });

  test('gives the whole packets of a file that is cut anywhere, and says so', async () => {
    const file = little.pcap([frame, frame, frame]);
    for (let length = 4; length < file.length; length++) {
      const whole = (length - 24) / (16 + frame.length);
      const { packets, error } = await read(file.subarray(0, length));
      expect(packets).toHaveLength(Math.max(0, Math.floor(whole)));
      expect(error?.code).toBe(Number.isInteger(whole) ? undefined : 'CAPTURE_TRUNCATED');
    }
    for (let length = 4; length < twoSections.length; length++) {
      const { error } = await read(twoSections.subarray(0, length));
      if (error || length % 4 !== 0) expect(error.code).toBe('CAPTURE_TRUNCATED');
    }
  });

  test('names what is wrong with other input', async () => {
    expect((await read(Buffer.alloc(0))).error.message).toMatch(/is empty/);
    expect((await read(Buffer.from('version: 1\n'))).error.message).toMatch(/neither pcap nor pcapng/);
    const huge = Buffer.concat([little.pcap([]), little.u32([0, 0, 0xffff_fff0, 0])]);
    expect((await read(huge)).error.message).toMatch(/byte 24: a packet claims 4294967280 bytes/);
    const orphan = Buffer.concat([little.section(), little.packet(0, 0, frame)]);
    expect((await read(orphan)).error.message).toMatch(/names interface 0/);
    await expect(readCapture(folder).next()).rejects.toMatchObject({ code: 'FILE_UNREADABLE' });
  });

  test('fails with its own errors only, however a file is mangled or chunked', async () => {
    const seeds = [twoSections, gzipSync(twoSections), big.pcap([frame, ipv6], { link: 113 }), little.pcap([frame])];
    const edits = fc.array(fc.tuple(fc.nat(4095), fc.oneof(fc.nat(255), fc.constantFrom(0, 0x80, 0xff))), {
      minLength: 1,
    });
    const property = fc.asyncProperty(fc.constantFrom(...seeds), edits, fc.nat(63), async (seed, changes, size) => {
      const bytes = Buffer.from(seed);
      for (const [offset, value] of changes) bytes[offset % bytes.length] = value;
      const [whole, chunked] = [await read(bytes), await read(bytes, size + 1)];
      if (whole.error) expect(whole.error.code).toMatch(/^CAPTURE_(INVALID|TRUNCATED)$/);
      if (seed !== seeds[1]) expect(chunked).toEqual(whole);
    });
    await fc.assert(property, { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 1500) });
  }, 600_000);
});

describe('CaptureWriter', () => {
  const record = { frame, timestamp: 1_700_000_000_123_456_789n, verdict: 1, comment: 'XDP_DROP by firewall' };
  const tcpdump = (path) =>
    execFileSync('tcpdump', ['--nano', '-ttnqr', '-'], { input: readFileSync(path), stdio: 'pipe' }).toString();

  test.each([
    ['out.pcap', 1_000_000n, 'd4c3b2a1', '123456000'],
    ['out.pcap', 1_000_000_000n, '4d3cb2a1', '123456789'],
    ['out.pcapng', 1_000_000n, '0a0d0d0a', '123456789'],
  ])('writes %s at %i ticks a second for tcpdump', async (name, ticksPerSecond, magic, fraction) => {
    const path = join(folder, name);
    const writer = new CaptureWriter(path);
    for (let count = 0; count < 2000; count++) writer.write({ ...record, interface: { ticksPerSecond } });
    writer.close();
    expect(readFileSync(path).toString('hex', 0, 4)).toBe(magic);
    expect(tcpdump(path)).toBe(`1700000000.${fraction} IP 192.0.2.1.1024 > 192.0.2.2.53: UDP, length 0\n`.repeat(2000));
    expect((await read(readFileSync(path))).packets[1999].frame).toEqual(frame);
  });

  test('writes a valid file without packets, and names one that it cannot write', () => {
    new CaptureWriter(join(folder, 'none')).close();
    expect(tcpdump(join(folder, 'none'))).toBe('');
    expect(() => new CaptureWriter(folder)).toThrow(/Cannot write .*directory/);
  });
});
