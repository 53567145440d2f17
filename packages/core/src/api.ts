/** The embedding API's types. */
import type { BpfMap, Program } from '@xdpchain/bpf';
import type { AsyncSeriesBailHook, AsyncSeriesHook, AsyncSeriesWaterfallHook } from 'tapable';
import type { input, ZodType } from 'zod';
import type { Log } from './log.js';
import type {
  Action,
  EngineChoice,
  InterfaceStatus,
  LibxdpVersion,
  MemberRef,
  MemberStats,
  Mode,
  ProgramStatus,
} from './model.js';
import type { Metric, Plugin } from './plugin/contract.js';

export interface ChainOptions {
  /** A name under /run/netns, or the path of a network namespace. */
  netns?: string;
  /** Where pins go: `LIBXDP_BPFFS`, or else /sys/fs/bpf. */
  bpffs?: string;
  /** A running chain keeps its mode and a new one is `native`, unless this says otherwise. */
  mode?: Mode;
  engine?: EngineChoice;
  /** The version of a new libxdp dispatcher; the installed libxdp's unless set. A running one keeps its version. */
  libxdpVersion?: LibxdpVersion;
  /** Members added through this handle leave when it closes. By default they stay. */
  temporary?: boolean;
  /** Run the services of plugins that this handle uses. True by default. */
  services?: boolean;
  /** Folders whose node_modules hold plugins, searched before `XDPCHAIN_PLUGIN_PATH` and the install tree. */
  pluginPaths?: string[];
  /** A pino logger. Nothing is logged without one. */
  logger?: Log;
}

export interface MemberSettings {
  /** The plugin's name or the object's function name, unless set. */
  name?: string;
  priority?: number;
  actions?: Action[];
  /** Swap the member of the same name, if there is one, and keep its maps. */
  replace?: boolean;
}

export interface ObjectSettings extends MemberSettings {
  /** The function to load; the object's first XDP program unless this or `section` is set. */
  program?: string;
  section?: string;
  /** The folder in which maps that ask for pinning by name are pinned, or found and reused. */
  pinPath?: string;
  /** Initial values of global variables, by name. */
  constants?: Record<string, unknown>;
  /** Entries of maps, or bytes of ring buffers, by name. */
  mapSizes?: Record<string, number>;
}

export interface ObjectSpec extends ObjectSettings {
  /** A path, or the object's bytes. */
  object: string | Uint8Array;
}

export interface PluginSpec extends MemberSettings {
  /** The plugin itself, or its short name, package name or path. */
  plugin: Plugin | string;
  /** In a replacement, leaving them out keeps the running member's. */
  options?: unknown;
}

export type MemberSpec = ObjectSpec | PluginSpec;

export interface ChangeRequest {
  add?: MemberSpec[];
  remove?: MemberRef[] | 'all';
  /** Make the chain exactly these, with the least change. Temporary members of running processes stay. */
  exactly?: MemberSpec[];
  /** Count packets and bytes for each member and verdict. */
  counters?: boolean;
  /** Displace a foreign program or an unreadable chain, and ask no plugin's hooks. */
  force?: boolean;
  /** Plan, and change nothing. */
  dryRun?: boolean;
}

export interface PlannedMember {
  readonly name: string;
  readonly change: 'add' | 'replace' | 'update' | 'keep' | 'remove';
  /** For `replace` and `update`, what differs: `object`, `options`, `files`, `version`, `mode`, `priority`, `actions`. */
  readonly differences: readonly string[];
  readonly plugin: string | null;
  readonly priority: number;
  readonly actions: readonly Action[];
}

export interface ChangePlan {
  readonly interface: string;
  /** The members to be, in order, then those to be removed. */
  readonly members: readonly PlannedMember[];
  /** What else changes: `mode`, `engine`, `counters`, `foreign`. */
  readonly differences: readonly string[];
  readonly changed: boolean;
}

/** In the order in which they are called. Taps run one after another, the embedder's last. */
export interface ChainHooks {
  /** May return a different request. */
  readonly amend: AsyncSeriesWaterfallHook<[ChangeRequest, InterfaceStatus]>;
  /** Return a reason to refuse the change. Nothing has been loaded yet. */
  readonly veto: AsyncSeriesBailHook<[ChangePlan], string | undefined>;
  /** The new chain runs. An error here is logged, and undoes nothing. */
  readonly commit: AsyncSeriesHook<[ChangePlan]>;
  /** The change was vetoed or has failed, and the old chain runs. */
  readonly rollback: AsyncSeriesHook<[ChangePlan, Error]>;
}

export interface Chain extends AsyncDisposable {
  readonly interface: string;
  readonly hooks: ChainHooks;
  /** Adds a plugin and returns its handle. */
  use<Schema extends ZodType, Api>(
    plugin: Plugin<Schema, Api>,
    options?: input<Schema>,
    settings?: MemberSettings,
  ): Promise<Api>;
  use(plugin: string, options?: unknown, settings?: MemberSettings): Promise<unknown>;
  /** Adds a program from an XDP object. */
  load(object: string | Uint8Array, settings?: ObjectSettings): Promise<ProgramStatus>;
  remove(member: MemberRef): Promise<void>;
  /** Makes several changes in one transaction. */
  change(request: ChangeRequest): Promise<ChangePlan>;
  /** The handle of a plugin that is in the chain, whichever process added it. */
  plugin<Schema extends ZodType, Api>(plugin: Plugin<Schema, Api>, memberName?: string): Promise<Api>;
  plugin(memberName: string): Promise<unknown>;
  status(): InterfaceStatus;
  /** Null while counters are off. */
  stats(): MemberStats[] | null;
  /** The metrics of each plugin in the chain, by member name. A plugin that fails is logged and left out. */
  metrics(): Promise<Record<string, Metric[]>>;
  /** The names of a member's maps. */
  maps(member: MemberRef): string[];
  /** Opens a member's map. The caller closes it. */
  openMap<Key = unknown, Value = unknown>(member: MemberRef, name: string): BpfMap<Key, Value>;
  /** Opens a member's program, or else the one that runs the whole chain. The caller closes it. */
  openProgram(member?: MemberRef): Program;
  /** Hears of changes by any process, until the returned function is called. Holds the event loop open. */
  watch(listener: (status: InterfaceStatus) => void): () => void;
  close(): Promise<void>;
}

export interface RunResult {
  verdict: Action | 'XDP_UNKNOWN';
  /** The frame as it left the chain. */
  frame: Buffer;
}

export interface TraceResult extends RunResult {
  /** The member whose verdict was final; null when the packet ran off the end. */
  by: string | null;
  steps: { name: string; verdict: RunResult['verdict'] }[];
}

export interface SandboxOptions extends Pick<ChainOptions, 'netns' | 'pluginPaths' | 'logger'> {
  /** The interface that plugins are told they run on; `lo` unless set. Nothing is attached to it. */
  interface?: string;
}

/** A chain that is attached nowhere and leaves nothing behind. Frames go through it in kernel test runs. */
export interface Sandbox extends Chain {
  run(frame: Uint8Array): RunResult;
  /** Also tells what each member decided. Needs counters: `change({ counters: true })`. */
  trace(frame: Uint8Array): TraceResult;
}
