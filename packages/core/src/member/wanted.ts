/** Turns what a caller asks for into checked descriptions of members, without touching the kernel. */
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { BpfObject } from '@xdpchain/bpf';
import type { MemberSettings, MemberSpec, ObjectSpec, PluginSpec } from '../api.js';
import { XdpchainError } from '../errors.js';
import { ACTIONS, type Action, MAX_PRIORITY } from '../model.js';
import type { Plugin } from '../plugin/contract.js';
import { parseOptions } from '../plugin/options.js';
import { originOf, resolvePlugin } from '../plugin/resolve.js';
import type { Digests, PluginOrigin } from '../store/manifest.js';
import { systemReason } from '../text.js';
import { type RunConfig, readRunConfig, selectProgram } from './select.js';

/** How core and the command line change a running plugin's options under the chain's lock. */
export interface PluginEdit extends PluginSpec {
  editOptions(running: unknown): unknown;
  input?: unknown;
  /** The member must be there already, and stays as temporary or lasting as it is. */
  inPlace?: boolean;
}

interface PluginSource {
  plugin: Plugin;
  origin: PluginOrigin;
  options: unknown;
  input: unknown;
}

export interface Wanted {
  spec: MemberSpec;
  name: string;
  functionName: string;
  decides: boolean;
  observes: boolean;
  priority: number | undefined;
  actions: Action[] | undefined;
  defaults: RunConfig;
  inPlace: boolean;
  object: BpfObject;
  source: PluginSource | null;
  digests: Digests;
}

export interface WantedContext {
  pluginPaths: string[];
  /** The options of the plugin's member that would be replaced, if there is one. */
  runningOptions(name: string, plugin: string): unknown;
}

const NAME = /^[A-Za-z_][\w.-]{0,127}$/;

const digest = (data: string | Uint8Array) => createHash('sha256').update(data).digest('hex').slice(0, 32);

function digestValue(value: unknown): string {
  const canonical = (_: string, item: unknown) => {
    if (typeof item === 'bigint') return String(item);
    const isRecord = typeof item === 'object' && item !== null && !Array.isArray(item);
    return isRecord ? Object.fromEntries(Object.entries(item).sort(([a], [b]) => (a < b ? -1 : 1))) : item;
  };
  return digest(JSON.stringify(value ?? null, canonical));
}

async function digestFile(file: string): Promise<string> {
  const hash = createHash('sha256');
  try {
    for await (const chunk of createReadStream(file, { highWaterMark: 1 << 20, end: 2 ** 30 })) hash.update(chunk);
  } catch (cause) {
    throw new XdpchainError('FILE_UNREADABLE', `Cannot read ${file}: ${systemReason(cause)}.`, { cause });
  }
  return hash.digest('hex');
}

function checkSettings({ name, priority, actions }: MemberSettings): Pick<Wanted, 'priority' | 'actions'> {
  const refuse = (message: string) => new XdpchainError('USAGE', message);
  if (name !== undefined && !NAME.test(name)) {
    throw refuse(
      `"${name}" can't name a member: start with a letter, and use up to 128 letters, digits, "_", "." and "-".`,
    );
  }
  if (priority !== undefined && !(Number.isInteger(priority) && priority >= 0 && priority <= MAX_PRIORITY)) {
    throw refuse(`A priority is a whole number from 0 to ${MAX_PRIORITY}, not ${priority}.`);
  }
  if (actions !== undefined && !(Array.isArray(actions) && actions.every((action) => ACTIONS.includes(action)))) {
    throw refuse(`Chain-call actions are a list of ${ACTIONS.join(', ')}; not ${actions}.`);
  }
  return { priority, actions: actions && ACTIONS.filter((action) => actions.includes(action)) };
}

function describeObject(spec: ObjectSpec): Wanted {
  const object = BpfObject.open(spec.object);
  const { name } = selectProgram(object, spec);
  for (const [map, size] of Object.entries(spec.mapSizes ?? {})) {
    if (Number.isInteger(size) && size >= 1 && size < 2 ** 32) continue;
    throw new XdpchainError('USAGE', `The size of map ${map} is a whole number from 1 to ${2 ** 32 - 1}, not ${size}.`);
  }
  return {
    spec,
    ...checkSettings(spec),
    name: spec.name ?? name,
    functionName: name,
    decides: true,
    observes: false,
    defaults: readRunConfig(object, name),
    inPlace: false,
    object,
    source: null,
    digests: {
      object: digest(object.bytes),
      options: digestValue([name, spec.constants, spec.pinPath, spec.mapSizes]),
      files: '',
    },
  };
}

async function describePlugin(spec: PluginSpec | PluginEdit, context: WantedContext): Promise<Wanted> {
  const plugin = typeof spec.plugin === 'string' ? await resolvePlugin(spec.plugin, context.pluginPaths) : spec.plugin;
  const origin = originOf(plugin);
  const name = spec.name ?? origin.name;
  const edit = 'editOptions' in spec ? spec : undefined;
  const running = () => (spec.replace ? context.runningOptions(name, origin.name) : undefined);
  const { options, files } = parseOptions(plugin, edit ? edit.editOptions(running()) : (spec.options ?? running()));
  const object = BpfObject.open(plugin.object);
  const functionName = selectProgram(object, {
    program: plugin.program === null ? plugin.observer : plugin.program,
  }).name;
  const defaults = readRunConfig(object, functionName);
  const fileDigests: string[] = [];
  for (const file of files) {
    // A plugin's own update may not need the file at all; if it does, reading it will fail there.
    fileDigests.push(await digestFile(file).catch((error) => (edit?.inPlace ? '' : Promise.reject(error))));
  }
  return {
    spec,
    ...checkSettings(spec),
    name,
    functionName,
    decides: plugin.program !== null,
    observes: plugin.observer !== undefined,
    defaults: {
      priority: plugin.priority ?? defaults.priority,
      actions: checkSettings(plugin).actions ?? defaults.actions,
    },
    inPlace: edit?.inPlace ?? false,
    object,
    source: { plugin, origin, options, input: edit?.input },
    digests: { object: digest(object.bytes), options: digestValue(options), files: digestValue(fileDigests) },
  };
}

export async function describeMember(spec: MemberSpec, context: WantedContext): Promise<Wanted> {
  return 'plugin' in spec ? describePlugin(spec, context) : describeObject(spec);
}
