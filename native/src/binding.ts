/** The addon's exports. Each is one libbpf or system call; failures are thrown as `SystemError`s. */

/** An open file descriptor with one owner. Using it after `close()` throws. */
export interface Descriptor {
  readonly fd: number;
  readonly closed: boolean;
  close(): void;
}

export interface SystemError extends Error {
  /** The name of `errno`, such as `EPERM`; `ELIBBPF` for one of libbpf's own. */
  code: string;
  errno: number;
  syscall: string;
  /** What libbpf, the verifier or netlink said. */
  log: string;
}

export interface MapDefinition {
  name: string;
  type: number;
  keySize: number;
  valueSize: number;
  maxEntries: number;
  flags?: number;
}

interface TypedMapDefinition extends Required<MapDefinition> {
  keyTypeId: number;
  valueTypeId: number;
}

export interface RawMapInfo extends TypedMapDefinition {
  id: number;
  btfId: number;
}

export interface RawMapSpec extends TypedMapDefinition {
  internal: boolean;
  pinnedByName: boolean;
  /** libbpf's own descriptor, as it stands in relocated instructions. */
  fd: number;
}

export interface RawProgramSpec {
  name: string;
  section: string;
  type: number;
  expectedAttachType: number;
  instructionCount: number;
}

export interface RawProgramInfo {
  id: number;
  name: string;
  type: number;
  tag: Buffer;
  btfId: number;
  functionTypeId: number;
  mapIds: number[];
  gplCompatible: boolean;
  loadTimeNs: bigint;
  runTimeNs: bigint;
  runCount: bigint;
  instructionCount: number;
  jitedSize: number;
  verifiedInstructions: number;
}

interface ProgramKind {
  type: number;
  expectedAttachType: number;
  flags?: number;
  ifindex?: number;
  target?: Descriptor;
}

export interface RawProgram extends ProgramKind {
  name: string;
  license: string;
  instructions: Uint8Array;
  btf?: Descriptor;
  functionInfo?: Uint8Array;
  targetTypeId?: number;
}

export interface RawTestRun {
  frame: Uint8Array;
  outputSize: number;
  context?: Uint8Array;
  repeat?: number;
  flags?: number;
  batchSize?: number;
}

export interface TestRunResult {
  returned: number;
  /** The mean of the rounds, in whole nanoseconds. */
  durationNs: number;
  frame: Buffer;
}

export interface ElfObject {
  programs(): RawProgramSpec[];
  maps(): RawMapSpec[];
  btf(): Buffer | null;
  initialValue(map: number): Buffer | null;
  /** Null leaves the program out of the load. */
  configureProgram(
    index: number,
    settings: (ProgramKind & { logLevel?: number; targetFunction?: string }) | null,
  ): void;
  configureMap(
    index: number,
    settings: { pinned: boolean; maxEntries?: number; ifindex?: number; initialValue?: Uint8Array; reuse?: Descriptor },
  ): void;
  /** Resolves to libbpf's warnings and the verifier's logs. */
  load(): Promise<string>;
  programFd(index: number): number;
  instructions(index: number): Buffer;
  close(): void;
}

/** Holds the event loop open between `start()` and `stop()`. */
export interface Poller {
  start(): void;
  stop(): void;
  close(): void;
}

export interface Ring {
  peek(target: Uint8Array): number;
  consume(size: number): void;
  pending(): number;
  close(): void;
}

export interface Binding {
  readonly libbpfVersion: string;
  readonly pageSize: number;
  ElfObject: new (elf: Uint8Array, name: string, pinRoot?: string) => ElfObject;
  Poller: new (descriptor: Descriptor, onReadable: () => void) => Poller;
  Ring: new (map: Descriptor) => Ring;

  duplicate(fd: number): Descriptor;
  openReadOnly(path: string): Descriptor;
  /** Background calls that `work` starts run in the namespace too. */
  runInNamespace<Result>(namespace: Descriptor, work: () => Result): Result;
  tryLock(file: Descriptor, exclusive: boolean): boolean;
  mountBpffs(path: string): void;
  openAnonymousBpffs(): Descriptor;
  awaitGracePeriod(): Promise<void>;
  setAffinity(mask: Uint8Array): void;
  getAffinity(mask: Uint8Array): number;

  socketCreate(family: number, type: number, protocol: number): Descriptor;
  socketBind(socket: Descriptor, address: Uint8Array): void;
  /** These three return -1 where they would block. */
  socketSend(socket: Descriptor, message: Uint8Array, address?: Uint8Array): number;
  socketSendMany(socket: Descriptor, messages: Uint8Array, messageSize: number): number;
  socketReceive(socket: Descriptor, target: Uint8Array): number;
  socketSetOption(socket: Descriptor, level: number, option: number, value: Uint8Array): void;
  socketGetOption(socket: Descriptor, level: number, option: number, value: Uint8Array): number;
  ethtoolQuery(socket: Descriptor, interfaceName: string, command: number): Buffer;

  possibleCpus(): number;
  mapCreate(definition: MapDefinition, inner?: Descriptor): Descriptor;
  mapInfo(map: Descriptor): RawMapInfo;
  mapLookup(map: Descriptor, key: Uint8Array, value: Uint8Array): boolean;
  mapUpdate(map: Descriptor, key: Uint8Array, value: Uint8Array, flags: number): void;
  mapDelete(map: Descriptor, key: Uint8Array): boolean;
  mapNextKey(map: Descriptor, key: Uint8Array | null, next: Uint8Array): boolean;
  mapLookupBatch(
    map: Descriptor,
    cursor: Uint8Array,
    resume: boolean,
    keys: Uint8Array,
    values: Uint8Array,
  ): { count: number; done: boolean };
  mapUpdateBatch(map: Descriptor, keys: Uint8Array, values: Uint8Array): Promise<void>;
  /** Stops at the first absent key, and resolves to how many went before it. */
  mapDeleteBatch(map: Descriptor, keys: Uint8Array): Promise<number>;
  mapFreeze(map: Descriptor): void;
  mapMemory(map: Descriptor, size: number): ArrayBuffer;
  unmapMemory(memory: ArrayBuffer): void;

  objectPin(object: Descriptor, path: string): void;
  objectGet(path: string): Descriptor;
  programById(id: number): Descriptor;
  mapById(id: number): Descriptor;
  btfById(id: number): Buffer;
  btfLoad(btf: Uint8Array): Descriptor;
  programInfo(program: Descriptor): RawProgramInfo;
  programLoad(program: RawProgram): Promise<Descriptor>;
  programBindMap(program: Descriptor, map: Descriptor): void;
  programTestRun(program: Descriptor, run: RawTestRun): TestRunResult;
  programTestRunAsync(program: Descriptor, run: RawTestRun): Promise<TestRunResult>;
  enableStats(): Descriptor;

  xdpAttach(ifindex: number, program: Descriptor | null, flags: number, expected: Descriptor | null): Promise<void>;
  tcHookCreate(ifindex: number, attachPoint: number): void;
  tcHookDestroy(ifindex: number, attachPoint: number): void;
  tcAttach(ifindex: number, attachPoint: number, priority: number, handle: number, program: Descriptor): void;
  tcDetach(ifindex: number, attachPoint: number, priority: number, handle: number): void;
  linkCreate(
    program: Descriptor,
    link: { target: number; attachType: number; targetTypeId?: number; flags?: number },
  ): Descriptor;
  rawTracepointOpen(program: Descriptor, name?: string): Descriptor;
  /** 0 after the last. */
  linkNextId(after: number): number;
  linkById(id: number): Descriptor;
  linkInfo(link: Descriptor): { id: number; programId: number; xdpIfindex: number };
  linkDetach(link: Descriptor): void;

  /** Resolves to classic BPF. A refusal is EINVAL with libpcap's message as its log; without libpcap, ENOENT. */
  pcapCompile(expression: string): Promise<Buffer>;
}
