/** One load of a member: its programs, its maps and how it was made, pinned in a folder that never changes. */
import {
  BpfMap,
  decodeInstructions,
  encodeInstructions,
  type LoadedBpfObject,
  Program,
  type ProgramSettings,
  type RelocatedCode,
} from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { pinBlob, readPinnedBlob } from './blob.js';
import { entriesOf, fs, makeFolder, path, pinName, remove } from './files.js';
import type { Twins } from './manifest.js';

export interface MapShape {
  type: number;
  flags: number;
  maxEntries: number;
  layout: string;
}

export interface RevisionRecord {
  /** A plugin's parsed options. */
  options: unknown;
  /** What messages call the object. */
  label: string;
  program: string | null;
  observer: string | null;
  programs: Record<string, Omit<ProgramSettings, 'target'>>;
  maps: Record<string, MapShape>;
  variables: Record<string, { map: string; offset: number; size: number; layout: string }>;
}

export interface StoredCode extends RelocatedCode {
  /** What the verifier spent on it alone. */
  complexity: number;
}

type Role = 'program' | 'observer';
type EncodedCode = Omit<StoredCode, 'instructions'> & { instructions: string };

const zlib = () => process.getBuiltinModule('node:zlib');
const toJson = (value: unknown) => Buffer.from(JSON.stringify(value));

/** Programs and maps from one load of the object. */
export class Flavour {
  constructor(readonly folder: string) {}

  get exists(): boolean {
    return fs.existsSync(this.folder);
  }

  hasMap(name: string): boolean {
    return fs.existsSync(this.#pin('maps', name));
  }

  openMap<Key = unknown, Value = unknown>(name: string): BpfMap<Key, Value> {
    return BpfMap.open(this.#pin('maps', name));
  }

  programNames(): string[] {
    return entriesOf(path.join(this.folder, 'programs')).map(decodeURIComponent);
  }

  openProgram(name: string): Program {
    return Program.open(this.#pin('programs', name));
  }

  /** The folder appears whole or not at all. */
  store(loaded: LoadedBpfObject, mapNames: Iterable<string> = loaded.maps.keys()): void {
    const partial = new Flavour(`${this.folder}-partial`);
    remove(partial.folder);
    for (const kind of ['maps', 'programs']) makeFolder(path.join(partial.folder, kind));
    for (const name of mapNames) loaded.map(name).pin(partial.#pin('maps', name));
    for (const [name, program] of loaded.programs) program.pin(partial.#pin('programs', name));
    fs.renameSync(partial.folder, this.folder);
  }

  #pin(kind: 'maps' | 'programs', name: string): string {
    return path.join(this.folder, kind, pinName(name));
  }
}

export class Revision {
  /** The object as it was loaded first. Its program gives the member its ID. */
  readonly primary: Flavour;
  #record: RevisionRecord | undefined;

  constructor(readonly folder: string) {
    this.primary = this.flavour(null);
  }

  flavour(twins: Twins): Flavour {
    return new Flavour(path.join(this.folder, twins ?? 'primary'));
  }

  async store(record: RevisionRecord, elf: Uint8Array, loaded: LoadedBpfObject): Promise<void> {
    const encode = (name: string | null): EncodedCode | null => {
      if (name === null) return null;
      const code = loaded.code(name);
      const complexity = loaded.program(name).info().verifiedInstructions;
      return { ...code, complexity, instructions: encodeInstructions(code.instructions).toString('base64') };
    };
    const deflated = await process.getBuiltinModule('node:util').promisify(zlib().deflate)(elf, { level: 1 });
    makeFolder(this.folder);
    this.primary.store(loaded);
    pinBlob(path.join(this.folder, 'record'), toJson(record));
    pinBlob(
      path.join(this.folder, 'code'),
      toJson({ program: encode(record.program), observer: encode(record.observer) }),
    );
    pinBlob(path.join(this.folder, 'elf'), deflated);
  }

  get record(): RevisionRecord {
    this.#record ??= JSON.parse(this.#read('record').toString()) as RevisionRecord;
    return this.#record;
  }

  code(): Record<Role, StoredCode | null> {
    const stored = JSON.parse(this.#read('code').toString()) as Record<Role, EncodedCode | null>;
    const decode = (code: EncodedCode | null) =>
      code && { ...code, instructions: decodeInstructions(Buffer.from(code.instructions, 'base64')) };
    return { program: decode(stored.program), observer: decode(stored.observer) };
  }

  elf(): Buffer {
    return zlib().inflateSync(this.#read('elf'));
  }

  /** The map that packets see. `twins` is the member's, from the manifest. */
  openMap<Key = unknown, Value = unknown>(name: string, twins: Twins, memberName = 'The member'): BpfMap<Key, Value> {
    if (!this.primary.hasMap(name) && !Object.hasOwn(this.record.maps, name)) {
      const names = Object.keys(this.record.maps).join(', ') || 'none';
      throw new XdpchainError('MAP_NOT_FOUND', `${memberName} has no map "${name}". It has: ${names}.`);
    }
    const flavour = this.flavour(twins);
    return (flavour.hasMap(name) ? flavour : this.primary).openMap(name);
  }

  #read(blob: string): Buffer {
    return readPinnedBlob(path.join(this.folder, blob));
  }
}
