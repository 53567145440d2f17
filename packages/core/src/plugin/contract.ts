/** What a plugin gives the host, and what the host gives it back. */
import type { BpfMap, Namespace, NetworkInterface } from '@xdpchain/bpf';
import type { input, output, ZodType } from 'zod';
import type { ChainHooks } from '../api.js';
import type { Log } from '../log.js';
import type { Action, Finding, InterfaceStatus, Mode } from '../model.js';
import type { Command } from './command.js';

/** Where a plugin's member runs. */
export interface Site {
  /** The member's name in the chain: the plugin's, unless the caller chose another. */
  readonly name: string;
  readonly interface: NetworkInterface;
  /** Make sockets and update devmaps inside `namespace.run()`. */
  readonly namespace: Namespace;
  /** The chain is attached nowhere and sees only test runs, so change nothing outside the maps. */
  readonly sandbox: boolean;
  readonly log: Log;
}

/** A member's options and maps. The host owns the maps: don't close them. */
export interface MemberState<Options> {
  readonly options: Options;
  map<Key = unknown, Value = unknown>(name: string): BpfMap<Key, Value>;
}

export interface PrepareContext<Options> extends Site {
  readonly options: Options;
  /** The mode that the chain is to run in. With `unspecified`, the kernel has yet to choose. */
  readonly mode: Mode;
  /** The running member that this one replaces, in an upgrade or a change of options. */
  readonly previous: (MemberState<unknown> & { readonly version: string }) | undefined;
  /** What `PluginMember.update` was given; it is not stored. */
  readonly input: unknown;
}

/** A TC program of the same object, which attaches, persists and leaves with the member. */
export interface Companion {
  program: string;
  direction: 'ingress' | 'egress';
}

/** How to load the plugin's object for one set of options. */
export interface Preparation {
  /** Instead of the plugin's own `object`, for one that is chosen or generated. */
  object?: URL | string | Uint8Array;
  /** Instead of the plugin's own. Null loads the observer alone. */
  program?: string | null;
  observer?: string | null;
  companions?: Companion[];
  /** More programs to load, such as those for a devmap or a cpumap. */
  extraPrograms?: string[];
  /** Initial values of global variables, usually `const volatile` ones, by name. */
  constants?: Record<string, unknown>;
  /** Entries of maps, or bytes of ring buffers, by name. */
  mapSizes?: Record<string, number>;
  /** Maps that start empty at each replacement, so that their contents change in the same instant as the program. */
  freshMaps?: string[];
  /** For a kept map whose layout or size has changed. Without a migration, such a replacement is refused. */
  migrations?: Record<string, (from: BpfMap, to: BpfMap) => void | Promise<void>>;
  /** Runs before the program sees a packet. Kept maps are live: the previous program still uses them. */
  fill?(loaded: LoadedObject): void | Promise<void>;
}

export interface LoadedObject {
  map<Key = unknown, Value = unknown>(name: string): BpfMap<Key, Value>;
  /** The descriptor of a loaded program, to store in a map. It is valid until `fill` returns. */
  programDescriptor(name: string): number;
}

export interface Lease {
  release(): void;
}

/** A plugin's member in a chain. `options` and `map()` follow replacements, whichever process makes them. */
export interface PluginMember<Options, Input = Options> extends Site, MemberState<Options> {
  /** The whole chain, to name the member behind a program ID or to learn the engine. */
  status(): InterfaceStatus;
  /** Runs `work` while no other process changes the chain or runs its own locked work. Not re-entrant. */
  locked<Result>(work: () => Result | Promise<Result>): Promise<Result>;
  /** Replaces the member, atomically, by one prepared from the options that `edit` returns. */
  update(edit: (options: Options) => Input, input?: unknown): Promise<void>;
  /** Takes a resource that has one consumer across processes, or fails with `LEASE_HELD`. It comes back if the holder dies. */
  lease(resource: string): Promise<Lease>;
  /** Runs when the chain handle closes, before its temporary members leave. */
  onClose(cleanUp: () => void | Promise<void>): void;
}

export interface Metric {
  /** Exported as `xdpchain_<plugin>_<name>`, with an `interface` label. */
  name: string;
  help: string;
  type: 'counter' | 'gauge';
  samples: { labels?: Record<string, string>; value: number }[];
  /** One of the plugin's main figures, which `xdpchain top` shows. */
  headline?: boolean;
}

export interface PluginContext<Options, Api, Input = Options> {
  readonly member: PluginMember<Options, Input>;
  readonly api: Api;
}

type ContextOf<Schema extends ZodType, Api> = PluginContext<output<Schema>, Api, input<Schema>>;

export interface Plugin<Schema extends ZodType = ZodType, Api = unknown> {
  /** The URL of the plugin's package.json, which declares its name, version, commands and range of core. */
  package: URL;
  /** The compiled BPF object. */
  object: URL | string;
  /** The function that takes a place in the chain; the object's first XDP program unless set. */
  program?: string | null;
  /** The function that runs once the verdict is known. What it returns is ignored. */
  observer?: string;
  /** Defaults; where they are absent, the object's run configuration gives them. */
  priority?: number;
  actions?: Action[];
  /** Its output is stored with the member, so it must be plain JSON that the schema accepts again. */
  options: Schema;
  prepare?(context: PrepareContext<output<Schema>>): Preparation | Promise<Preparation>;
  /** Makes the handle that `chain.use()` and `chain.plugin()` return. */
  api?(member: PluginMember<output<Schema>, input<Schema>>): Api;
  /** Each runs in one process at a time until `signal` aborts. One that throws is restarted with back-off. */
  services?: Record<string, (context: ContextOf<Schema, Api> & { signal: AbortSignal }) => Promise<void>>;
  metrics?(context: ContextOf<Schema, Api>): Metric[] | Promise<Metric[]>;
  doctor?(context: ContextOf<Schema, Api>): Finding[] | Promise<Finding[]>;
  /** Taps the hooks of each change to a chain that has, or is to have, this plugin. */
  hooks?(hooks: ChainHooks, log: Log): void;
  /** The top-level ones must be declared in package.json. */
  commands?: Command[];
}

/** Infers a plugin's option and API types. A plugin package's default export is the result. */
export function definePlugin<Schema extends ZodType, Api = undefined>(
  plugin: Plugin<Schema, Api>,
): Plugin<Schema, Api> {
  return plugin;
}
