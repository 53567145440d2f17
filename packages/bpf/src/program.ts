import { native, type RawProgramInfo, type RawTestRun, type TestRunResult } from '@xdpchain/native';
import { Btf } from './btf/btf.js';
import { describeFunctions, type FunctionInfo } from './btf/functions.js';
import { AttachType, ProgramType } from './constants.js';
import { isSystemError } from './errors.js';
import { Handle, Pinnable } from './handle.js';
import { encodeInstructions, type Instruction } from './instructions.js';
import type { BpfMap } from './map.js';
import { VerifierError } from './verifier-error.js';

export interface ProgramInfo extends Omit<RawProgramInfo, 'tag' | 'functionTypeId'> {
  tag: string;
}

/** A program made of instructions, as opposed to one from an object. It is XDP unless `type` is set. */
export interface GeneratedProgram {
  name: string;
  instructions: readonly Instruction[];
  /** All of them, the main one first. Needed for global functions, callbacks and tail calls from functions. */
  functions?: FunctionInfo[];
  type?: number;
  expectedAttachType?: number;
  flags?: number;
  /** For an extension: the program, and the BTF ID of the function that it replaces. */
  target?: { program: Program; typeId: number };
}

export interface TestRunOptions {
  repeat?: number;
  /** What the program reads in its context. The interface must be in the calling thread's namespace. */
  ingress?: { ifindex: number; queue?: number };
  /** Carries out the verdicts instead of returning the frame, on kernels that allow it. */
  live?: { batchSize?: number };
}

const KERNEL_NAME_LENGTH = 15;
const LIVE_FRAMES = 2;
const ROOM_TO_GROW = 8192;

function toRawTestRun(frame: Uint8Array, { repeat, ingress, live }: TestRunOptions): RawTestRun {
  const context = ingress && Uint32Array.of(0, frame.length, 0, ingress.ifindex, ingress.queue ?? 0, 0);
  return {
    frame,
    repeat,
    context: context && new Uint8Array(context.buffer),
    outputSize: live ? 0 : frame.length + ROOM_TO_GROW,
    flags: live ? LIVE_FRAMES : 0,
    batchSize: live?.batchSize,
  };
}

/** An attachment, which lasts while it is open or pinned. */
export class Link extends Pinnable {}

export class Program extends Pinnable {
  #id: number | undefined;

  static open(pinPath: string): Program {
    return new Program(native.objectGet(pinPath));
  }

  static fromId(id: number): Program {
    return new Program(native.programById(id));
  }

  static async load(generated: GeneratedProgram): Promise<Program> {
    const { name, instructions, functions, flags, target, type = ProgramType.xdp } = generated;
    const described = functions && describeFunctions(functions);
    const btf = described && native.btfLoad(described.btf);
    try {
      const descriptor = await native.programLoad({
        name,
        type,
        flags,
        btf,
        expectedAttachType: generated.expectedAttachType ?? (type === ProgramType.xdp ? AttachType.xdp : 0),
        license: 'Dual MIT/GPL',
        instructions: encodeInstructions(instructions),
        functionInfo: described?.functionInfo,
        target: target?.program.descriptor,
        targetTypeId: target?.typeId,
      });
      return new Program(descriptor);
    } catch (cause) {
      throw isSystemError(cause) && cause.log !== '' ? new VerifierError(name, cause.log, { cause }) : cause;
    } finally {
      btf?.close();
    }
  }

  get id(): number {
    this.#id ??= native.programInfo(this.descriptor).id;
    return this.#id;
  }

  /** Asks the kernel afresh. `name` is the function's whole name where BTF has it. */
  info(): ProgramInfo {
    const { tag, functionTypeId, ...info } = native.programInfo(this.descriptor);
    const isCut = info.name.length === KERNEL_NAME_LENGTH && functionTypeId !== 0;
    const whole = isCut ? new Btf(native.btfById(info.btfId)).type(functionTypeId).name : '';
    return { ...info, name: whole.startsWith(info.name) ? whole : info.name, tag: tag.toString('hex') };
  }

  /** @alpha */
  btf(): Btf | null {
    const { btfId } = native.programInfo(this.descriptor);
    return btfId === 0 ? null : new Btf(native.btfById(btfId));
  }

  duplicate(): Program {
    return new Program(native.duplicate(this.fd));
  }

  /** Keeps a map that the program doesn't use alive with it, and lists it among its maps. @alpha */
  bindMap(map: BpfMap): void {
    native.programBindMap(this.descriptor, map.descriptor);
  }

  /** Runs a frame through the program, on this thread. */
  testRun(frame: Uint8Array, options: TestRunOptions = {}): TestRunResult {
    return native.programTestRun(this.descriptor, toRawTestRun(frame, options));
  }

  /** The same on the thread pool, for many rounds. */
  testRunAsync(frame: Uint8Array, options: TestRunOptions = {}): Promise<TestRunResult> {
    return native.programTestRunAsync(this.descriptor, toRawTestRun(frame, options));
  }

  /** Attaches a `tp_btf` program to its tracepoint, or a `raw_tp` one to the one named. */
  attachTracepoint(name?: string): Link {
    return new Link(native.rawTracepointOpen(this.descriptor, name));
  }

  /** Puts an extension in the place of a function of `target`. @alpha */
  attachExtension(target: Program, typeId: number): Link {
    return new Link(native.linkCreate(this.descriptor, { target: target.fd, attachType: 0, targetTypeId: typeId }));
  }
}

/** The kernel counts `runTimeNs` and `runCount` of every program until the handle is closed. */
export function enableRunStatistics(): Handle {
  return new Handle(native.enableStats());
}
