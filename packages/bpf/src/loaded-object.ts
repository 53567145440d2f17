import { type ElfObject, native } from '@xdpchain/native';
import { XdpchainError } from './errors.js';
import { decodeInstructions, type Instruction, Opcode, Pseudo } from './instructions.js';
import { BpfMap } from './map.js';
import type { BpfObject } from './object.js';
import { Program } from './program.js';

/** A program as the verifier saw it, in a form that another process can load again. */
export interface RelocatedCode {
  /** A reference to a map holds an index into `maps` in place of a descriptor. */
  instructions: Instruction[];
  maps: string[];
  /** The bytes of stack that the main function uses, or null if the verifier didn't say. */
  stackDepth: number | null;
}

export function refersToMap({ code, src }: Instruction): boolean {
  return code === Opcode.loadWide && (src === Pseudo.mapFd || src === Pseudo.mapValue);
}

/** An object's maps and programs in the kernel. It owns them: `duplicate()` one to keep it past `close()`. */
export class LoadedBpfObject implements Disposable {
  readonly maps = new Map<string, BpfMap>();
  readonly programs = new Map<string, Program>();
  readonly #instructions = new Map<string, Buffer>();
  readonly #mapNames = new Map<number, string>();
  readonly #log: string;

  /** @internal */
  constructor(object: BpfObject, elf: ElfObject, log: string) {
    this.#log = log;
    try {
      for (const [index, { fd }] of elf.maps().entries()) {
        const name = object.maps[index]?.name;
        if (name === undefined || fd < 0) continue;
        this.#mapNames.set(fd, name);
        this.maps.set(name, new BpfMap(native.duplicate(fd)));
      }
      for (const [index, { name }] of object.programs.entries()) {
        const fd = elf.programFd(index);
        if (fd < 0) continue;
        this.programs.set(name, new Program(native.duplicate(fd)));
        this.#instructions.set(name, elf.instructions(index));
      }
    } catch (error) {
      this.close();
      throw error;
    }
  }

  map<Key = unknown, Value = unknown>(name: string): BpfMap<Key, Value> {
    return required(this.maps, 'map', name) as BpfMap<Key, Value>;
  }

  program(name: string): Program {
    return required(this.programs, 'program', name);
  }

  /** @alpha */
  code(name: string): RelocatedCode {
    const instructions = decodeInstructions(required(this.#instructions, 'program', name));
    const maps: string[] = [];
    for (const instruction of instructions.filter(refersToMap)) {
      const map = required(this.#mapNames, 'map', instruction.imm);
      if (!maps.includes(map)) maps.push(map);
      instruction.imm = maps.indexOf(map);
    }
    const log = this.#log.split(`prog '${name}': -- BEGIN PROG LOAD LOG --`)[1]?.split('-- END PROG LOAD LOG --')[0];
    const depth = log?.match(/^stack depth (\d+)/m)?.[1];
    return { instructions, maps, stackDepth: depth === undefined ? null : Number(depth) };
  }

  close(): void {
    for (const handle of [...this.maps.values(), ...this.programs.values()]) handle.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

function required<Key, Item>(items: Map<Key, Item>, what: string, key: Key): Item {
  const item = items.get(key);
  if (item !== undefined) return item;
  throw new XdpchainError(
    'NOT_IN_OBJECT',
    `No ${what} "${key}" was loaded. There are: ${[...items.keys()].join(', ')}.`,
  );
}
