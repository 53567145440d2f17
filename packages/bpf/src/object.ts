import { type ElfObject, native, type RawProgramSpec } from '@xdpchain/native';
import { Btf } from './btf/btf.js';
import { type Field, fieldsOf, mapCodec, writeValue } from './btf/codec.js';
import { MapFlag, MapType } from './constants.js';
import { isSystemError, XdpchainError } from './errors.js';
import { LoadedBpfObject } from './loaded-object.js';
import type { BpfMap } from './map.js';
import { explainLoadFailure, explainOpenFailure, readObjectFile } from './object-errors.js';
import type { Program } from './program.js';

export interface ProgramSpec extends RawProgramSpec {
  /** Its section says that it handles packets in several buffers. */
  frags: boolean;
}

export interface MapSpec {
  /** A data section's map has the section's name, such as `.bss`. */
  name: string;
  type: number;
  keySize: number;
  valueSize: number;
  maxEntries: number;
  flags: number;
  isData: boolean;
  /** A data section that programs can't write. */
  isConstant: boolean;
  pinnedByName: boolean;
  /** Describes the key and the value. Maps with the same type and layout can stand in for each other. */
  layout: string;
}

export interface ProgramSettings {
  /** The section's, unless set. */
  type?: number;
  expectedAttachType?: number;
  flags?: number;
  /** With `ProgramFlag.xdpDeviceBound`: the interface, in the calling thread's namespace. */
  ifindex?: number;
  /** For an extension: what it replaces. */
  target?: { program: Program; functionName: string };
}

export interface LoadOptions {
  /** The programs to load, by name; all of them unless set. */
  programs?: Record<string, ProgramSettings>;
  /** Initial values of global variables, by name. */
  constants?: Record<string, unknown>;
  mapSizes?: Record<string, number>;
  /** Existing maps to use instead of new ones. They stay the caller's. */
  reuseMaps?: Record<string, BpfMap>;
  /** Where maps that ask for pinning by name are pinned or found. Without it they are not pinned. */
  pinPath?: string;
  /** The interface to offload to. */
  offloadIfindex?: number;
}

export interface Variable extends Field {
  /** The data section that holds it. */
  map: string;
}

const LOG_STATISTICS = 4;

/** A compiled BPF object. It holds nothing in the kernel, and can be loaded any number of times. */
export class BpfObject {
  readonly programs: readonly ProgramSpec[];
  readonly maps: readonly MapSpec[];
  /** @alpha */
  readonly btf: Btf | null;
  /** @alpha */
  readonly variables = new Map<string, Variable>();

  static open(source: string | URL | Uint8Array, label?: string): BpfObject {
    if (source instanceof Uint8Array) return new BpfObject(source, label ?? 'the object');
    const path = typeof source === 'string' ? source : process.getBuiltinModule('node:url').fileURLToPath(source);
    return new BpfObject(readObjectFile(path), label ?? path);
  }

  private constructor(
    readonly bytes: Uint8Array,
    /** What messages call it. */
    readonly label: string,
  ) {
    const elf = this.#openElf();
    try {
      const btfBytes = elf.btf();
      const btf = btfBytes && new Btf(btfBytes);
      this.btf = btf;
      this.programs = elf.programs().map((spec) => ({ ...spec, frags: /^\??xdp\.frags/.test(spec.section) }));
      this.maps = elf.maps().map(({ name, keyTypeId, valueTypeId, internal, fd: _, ...spec }) => {
        const layout = `${mapCodec(btf, keyTypeId, spec.keySize).layout}:${mapCodec(btf, valueTypeId, spec.valueSize).layout}`;
        const map = internal ? name.slice(name.indexOf('.')) : name;
        if (internal && btf) {
          for (const [variable, field] of fieldsOf(btf, btf.type(valueTypeId)))
            this.variables.set(variable, { ...field, map });
        }
        const isConstant = internal && (spec.flags & MapFlag.readOnlyProgram) !== 0;
        return { ...spec, name: map, layout, isData: internal, isConstant };
      });
    } finally {
      elf.close();
    }
  }

  /** Creates the maps and loads the programs, off the event loop. */
  async load(options: LoadOptions = {}): Promise<LoadedBpfObject> {
    this.#checkNames('program', Object.keys(options.programs ?? {}), this.programs);
    this.#checkNames('map', Object.keys({ ...options.mapSizes, ...options.reuseMaps }), this.maps);
    // libbpf sizes a perf event array itself.
    const unsized = this.maps.flatMap(({ name, type, maxEntries }) =>
      (own(options.mapSizes, name) ?? maxEntries) === 0 && type !== MapType.perf_event_array ? name : [],
    );
    try {
      return await this.#loadLogging(options, LOG_STATISTICS);
    } catch (error) {
      if (!isSystemError(error)) throw error;
      if (!error.log.includes('PROG LOAD LOG')) throw explainLoadFailure(this.label, error, unsized);
    }
    // Only at level 0 does libbpf answer a refusal with the verifier's whole trace.
    return this.#loadLogging(options, 0).catch((error) => {
      throw isSystemError(error) ? explainLoadFailure(this.label, error, unsized) : error;
    });
  }

  async #loadLogging(options: LoadOptions, logLevel: number): Promise<LoadedBpfObject> {
    const elf = this.#openElf(options.pinPath);
    try {
      const ifindex = options.offloadIfindex;
      for (const [index, { name, type, expectedAttachType }] of this.programs.entries()) {
        const settings = options.programs ? own(options.programs, name) : {};
        elf.configureProgram(
          index,
          settings
            ? {
                type: settings.type ?? type,
                expectedAttachType: settings.expectedAttachType ?? expectedAttachType,
                flags: settings.flags,
                target: settings.target?.program.descriptor,
                targetFunction: settings.target?.functionName,
                ifindex: settings.ifindex ?? ifindex,
                logLevel,
              }
            : null,
        );
      }
      const initialValues = this.#initialValues(elf, options.constants ?? {});
      for (const [index, { name }] of this.maps.entries()) {
        elf.configureMap(index, {
          ifindex,
          pinned: options.pinPath !== undefined,
          maxEntries: own(options.mapSizes, name),
          initialValue: initialValues.get(name),
          reuse: own(options.reuseMaps, name)?.descriptor,
        });
      }
      return new LoadedBpfObject(this, elf, await elf.load());
    } finally {
      elf.close();
    }
  }

  #initialValues(elf: ElfObject, constants: Record<string, unknown>): Map<string, Buffer> {
    this.#checkNames(
      'variable',
      Object.keys(constants),
      [...this.variables.keys()].map((name) => ({ name })),
    );
    const sections = new Map<string, Buffer>();
    for (const [name, value] of Object.entries(constants)) {
      const { map, offset, codec } = this.variables.get(name) as Variable;
      const bytes = sections.get(map) ?? (elf.initialValue(this.maps.findIndex((spec) => spec.name === map)) as Buffer);
      if (value !== undefined) writeValue(codec, bytes, offset, value, name);
      sections.set(map, bytes);
    }
    return sections;
  }

  #checkNames(what: string, names: string[], known: readonly { name: string }[]): void {
    const unknown = names.find((name) => !known.some((item) => item.name === name));
    if (unknown === undefined) return;
    const choices = known.map(({ name }) => name).join(', ') || 'none';
    throw new XdpchainError('NOT_IN_OBJECT', `There is no ${what} "${unknown}" in ${this.label}. It has: ${choices}.`);
  }

  #openElf(pinPath?: string): ElfObject {
    try {
      // libbpf puts this before the names of data sections' maps.
      const prefix = (this.label.split('/').at(-1) ?? '').replace(/\..*/s, '').replace(/\W/g, '_').slice(0, 15);
      return new native.ElfObject(this.bytes, prefix || 'object', pinPath);
    } catch (error) {
      throw isSystemError(error) ? explainOpenFailure(this.label, this.bytes, error) : error;
    }
  }
}

function own<Value>(record: Record<string, Value> | undefined, name: string): Value | undefined {
  return record && Object.hasOwn(record, name) ? record[name] : undefined;
}
