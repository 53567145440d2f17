/**
 * Carries a chain's stored state between kernels, as one file. `node test/promises/stored-chain.js` writes that of this
 * checkout to `stored/`, where a released one is never changed. Nothing here uses core's own reader or writer.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { brotliCompressSync, brotliDecompressSync, inflateSync } from 'node:zlib';
import { asm, BpfMap, BpfObject, MapFlag, MapType, Namespace, Program, swapXdp } from '@xdpchain/bpf';
import { openChain } from '@xdpchain/core';
import { createRig } from '@xdpchain/testing';
import { ROOT } from '../support/npm.js';
import { buildStoredChain } from './stored-scenario.js';

export const STORED = fileURLToPath(new URL('stored', import.meta.url));
const WITHOUT_ENTRIES = [MapType.prog_array, MapType.ringbuf];

/** Takes the map, and gives its shape and the entries that are not zero. Per-CPU values are those of CPU 0. */
function dumpMap(map) {
  const { name, type, keySize, valueSize, maxEntries, flags } = map.info;
  const entries = [];
  for (const { keys, values, count } of WITHOUT_ENTRIES.includes(type) ? [] : map.rawBatches()) {
    for (let index = 0; index < count; index++) {
      const value = values.subarray(index * map.rawValueSize).subarray(0, valueSize);
      const isImplied = [MapType.array, MapType.percpu_array].includes(type) && !value.some(Boolean);
      if (!isImplied)
        entries.push([keys.toString('hex', index * keySize, (index + 1) * keySize), value.toString('base64')]);
    }
  }
  map.close();
  return { shape: { name, type, keySize, valueSize, maxEntries, flags }, entries };
}

const bytesOf = (entries) => Buffer.concat(entries.map(([, value]) => Buffer.from(value, 'base64')));

function readBlob(map) {
  const whole = Buffer.concat(Array.from({ length: map.info.maxEntries }, (_, index) => map.getRaw(index)));
  map.close();
  return whole.subarray(4, 4 + whole.readUInt32LE());
}

function createBlob(name, bytes) {
  const valueSize = Math.min(4 + bytes.length, 65536);
  const maxEntries = Math.ceil((4 + bytes.length) / valueSize);
  const whole = Buffer.alloc(valueSize * maxEntries);
  whole.writeUInt32LE(bytes.length);
  whole.set(bytes, 4);
  const map = BpfMap.create({
    name,
    type: MapType.array,
    keySize: 4,
    valueSize,
    maxEntries,
    flags: MapFlag.readOnlyProgram,
  });
  for (let index = 0; index < maxEntries; index++)
    map.set(index, whole.subarray(index * valueSize).subarray(0, valueSize));
  map.freeze();
  return map;
}

function fill(map, entries) {
  for (const [key, value] of entries) {
    const raw = Buffer.alloc(map.rawValueSize);
    raw.write(value, 'base64');
    map.set(Buffer.from(key, 'hex'), raw);
  }
}

function pin(handle, path) {
  mkdirSync(dirname(path), { recursive: true });
  handle.pin(path);
  handle.close();
}

function dumpChain(program, bpffs) {
  const maps = program.info().mapIds.map((id) => BpfMap.fromId(id));
  const manifest = JSON.parse(readBlob(maps.find(({ info }) => info.name === 'xdpchain_meta')));
  const home = join(bpffs, 'xdpchain', manifest.home);
  const dumpMaps = (folder) =>
    Object.fromEntries(readdirSync(folder).map((name) => [name, dumpMap(BpfMap.open(join(folder, name)))]));
  const revisions = manifest.members.map(({ revision }) => {
    const blob = (name) => readBlob(BpfMap.open(join(home, 'members', revision, name)));
    const [record, code] = [JSON.parse(blob('record')), JSON.parse(blob('code'))];
    const maps = dumpMaps(join(home, 'members', revision, 'primary/maps'));
    return [revision, { record, code, elf: blob('elf').toString('base64'), maps }];
  });
  const marks = readdirSync(join(home, 'marks'));
  return { manifest, marks, engine: dumpMaps(join(home, 'engine')), revisions: Object.fromEntries(revisions) };
}

async function restoreRevision({ record, code, elf, maps }, folder) {
  const object = BpfObject.open(inflateSync(Buffer.from(elf, 'base64')), record.label);
  const stored = (name) => maps[encodeURIComponent(name).replaceAll('.', '%2E')];
  const isConstant = (name) => object.maps.find((spec) => spec.name === name).isConstant;
  const constants = Object.entries(record.variables)
    .filter(([, { map }]) => isConstant(map) && stored(map)?.entries.length)
    .map(([name, { map, offset, size }]) => [name, bytesOf(stored(map).entries).subarray(offset, offset + size)]);
  const sizes = Object.entries(record.maps).map(([name, { maxEntries }]) => [name, maxEntries]);
  const loaded = await object.load({
    programs: record.programs,
    constants: Object.fromEntries(constants),
    mapSizes: Object.fromEntries(sizes),
  });
  for (const [pinName, { entries }] of Object.entries(maps)) {
    const name = decodeURIComponent(pinName);
    if (!isConstant(name)) fill(loaded.map(name), entries);
    pin(loaded.map(name), join(folder, 'primary/maps', pinName));
  }
  const { id } = loaded.program(record.program ?? record.observer);
  for (const [name, program] of loaded.programs) pin(program, join(folder, 'primary/programs', name));
  const blobs = { record: JSON.stringify(record), code: JSON.stringify(code), elf: Buffer.from(elf, 'base64') };
  for (const [name, bytes] of Object.entries(blobs))
    pin(createBlob('xdpchain_blob', Buffer.from(bytes)), join(folder, name));
  return id;
}

export const readStoredChain = (name) => JSON.parse(brotliDecompressSync(readFileSync(join(STORED, name))));

/** Pins a stored chain and attaches its manifest. The dispatcher is a stand-in that passes all, until the next change. */
export async function restoreChain({ manifest, marks, engine, revisions }, { namespace, ifindex }) {
  const { netns, bpffs } = namespace.chainOptions;
  const handle = Namespace.open(netns);
  const home = `${handle.cookie}-${ifindex}-0`;
  const folder = join(bpffs, 'xdpchain', home);
  const members = [];
  for (const member of manifest.members) {
    const id = await restoreRevision(revisions[member.revision], join(folder, 'members', member.revision));
    members.push({ ...member, id });
  }
  for (const [name, { shape, entries }] of Object.entries(engine)) {
    const map = BpfMap.create(shape);
    fill(map, entries);
    pin(map, join(folder, 'engine', name));
  }
  const dispatcher = await Program.load({ name: 'xdpchain', instructions: [asm.alu64('mov', 0, 2), asm.exit()] });
  const meta = createBlob('xdpchain_meta', Buffer.from(JSON.stringify({ ...manifest, home, bpffs, members })));
  dispatcher.bindMap(meta);
  for (const entry of [`anchors/${dispatcher.id}`, ...marks.map((mark) => `marks/${mark}`)]) {
    mkdirSync(join(folder, entry), { recursive: true });
  }
  await handle.run(() => swapXdp(ifindex, 'native', null, dispatcher));
  for (const open of [meta, dispatcher, handle]) open.close();
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const file = join(STORED, `${version}.json.br`);
  if (existsSync(file)) throw new Error(`${file} exists. Raise the version first.`);
  const rig = createRig();
  const link = rig.link();
  const chain = await openChain(link.host.name, { ...link.host.namespace.chainOptions, services: false });
  const seen = await buildStoredChain(chain, link);
  const text = JSON.stringify({ ...dumpChain(chain.openProgram(), rig.bpffs), ...seen });
  await chain.close();
  mkdirSync(STORED, { recursive: true });
  // As if it had been installed elsewhere, and has been upgraded since.
  writeFileSync(
    file,
    brotliCompressSync(text.replaceAll(ROOT.replace(/\/$/, ''), '/opt/xdpchain').replaceAll(rig.bpffs, '/sys/fs/bpf')),
  );
}
