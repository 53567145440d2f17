/** Checks a configuration from its syntax down to its plugins' options, and gathers every problem. */
import { accessSync, constants, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { z } from 'zod';
import type { MemberSpec, ObjectSpec, PluginSpec } from '../api.js';
import { XdpchainError } from '../errors.js';
import { OptionsError, parseOptions } from '../plugin/options.js';
import { resolvePlugin } from '../plugin/resolve.js';
import { readText, systemReason } from '../text.js';
import type { Configuration, InterfaceConfiguration, ReadConfigurationOptions } from './configuration.js';
import { isRecord, SourceDocument } from './document.js';
import { problemsOf } from './issues.js';
import { ConfigurationError, formatPlace, type KeyPath, type Problem } from './problems.js';
import { FORMAT_VERSION, fileSchema, interfaceSchema, objectEntry, pluginEntry } from './schema.js';

const MAX_FILE_BYTES = 4 * 1024 * 1024;

// Each level is checked by itself, so that a problem in one place hides none in another.
const fileKeys = fileSchema(z.unknown());
const interfaceKeys = interfaceSchema(z.unknown());

class Reader {
  readonly #document: SourceDocument;
  readonly #directory: string;
  readonly #problems: Problem[] = [];
  readonly #files = new Set<string>();
  readonly #plugins = new Map<string, ReturnType<typeof resolvePlugin>>();
  #pluginPaths: string[] = [];

  constructor(document: SourceDocument, directory: string) {
    this.#document = document;
    this.#directory = directory;
  }

  async read({ pluginPaths = [] }: ReadConfigurationOptions): Promise<Configuration> {
    this.#checkVersion();
    this.#check([], fileKeys);
    const ownPaths = fileKeys.shape.pluginPaths.safeParse(this.#document.at(['pluginPaths'])).data ?? [];
    this.#pluginPaths = [...ownPaths.map((path) => resolve(this.#directory, path)), ...pluginPaths];

    const interfaces: InterfaceConfiguration[] = [];
    for (const name of this.#document.keys(['interfaces'])) interfaces.push(await this.#readInterface(name));
    const files = [...this.#files];
    if (this.#problems.length > 0) throw new ConfigurationError(this.#problems, files);
    return { interfaces, pluginPaths: this.#pluginPaths, files, place: placer(this.#document) };
  }

  /** The keys of a later format mean nothing here, so its version is the only problem worth telling. */
  #checkVersion(): void {
    const version = this.#document.at(['version']);
    if (this.#document.value === undefined) this.#report([], 'the file is empty; it needs the key "interfaces"');
    else if (Number(version) > FORMAT_VERSION) {
      this.#report(['version'], `this release reads version ${FORMAT_VERSION}, not ${version}; upgrade xdpchain`);
    }
    if (this.#problems.length > 0) throw new ConfigurationError(this.#problems);
  }

  #report(path: KeyPath, message: string): undefined {
    this.#problems.push(this.#document.problem(path, message));
  }

  #reportIssues(path: KeyPath, schema: z.ZodType, issues: readonly z.core.$ZodIssue[]): void {
    for (const problem of problemsOf(this.#document, path, schema, issues)) this.#problems.push(problem);
  }

  #check<Schema extends z.ZodType>(path: KeyPath, schema: Schema): z.output<Schema> | undefined {
    const { data, error } = schema.safeParse(this.#document.at(path));
    if (error) this.#reportIssues(path, schema, error.issues);
    return data;
  }

  #checkFile(path: KeyPath, file: string): void {
    this.#files.add(file);
    try {
      accessSync(file, constants.R_OK);
      const stats = statSync(file);
      if (!stats.isFile())
        this.#report(path, `${file} is a ${stats.isDirectory() ? 'folder' : 'pipe or device'}, not a file`);
    } catch (error) {
      this.#report(path, `cannot read ${file}: ${systemReason(error)}`);
    }
  }

  async #readInterface(name: string): Promise<InterfaceConfiguration> {
    const path = ['interfaces', name];
    if (!/^[^\s/]+$/.test(name)) this.#report(path, "an interface's name has no spaces or slashes");
    const { mode, engine, libxdpVersion, counters } = this.#check(path, interfaceKeys) ?? {};
    const entries = this.#document.at([...path, 'programs']);
    const members: MemberSpec[] = [];
    const taken = new Map<unknown, KeyPath>();
    for (const index of Array.isArray(entries) ? entries.keys() : []) {
      const here = [...path, 'programs', index];
      const member = await this.#readMember(here);
      if (!member) continue;
      members.push(member);
      if ('plugin' in member) this.#claim(taken, member.plugin, [...here, 'plugin'], 'an interface runs a plugin once');
      if (member.name) this.#claim(taken, member.name, [...here, 'name'], 'each member needs its own name');
    }
    return { name, mode, engine, libxdpVersion, counters, members };
  }

  #claim(taken: Map<unknown, KeyPath>, key: unknown, path: KeyPath, rule: string): void {
    const earlier = taken.get(key);
    if (earlier) this.#report(path, `repeats line ${this.#document.problem(earlier, '').line}; ${rule}`);
    else taken.set(key, path);
  }

  async #readMember(path: KeyPath): Promise<MemberSpec | undefined> {
    const entry = this.#document.at(path);
    if (!isRecord(entry) || 'plugin' in entry === 'object' in entry) {
      return this.#report(path, 'needs either "plugin: NAME" or "object: FILE"');
    }
    return 'plugin' in entry ? this.#readPlugin(path) : this.#readObject(path);
  }

  #readObject(path: KeyPath): ObjectSpec | undefined {
    const entry = this.#check(path, objectEntry);
    if (!entry) return undefined;
    if (entry.program && entry.section) this.#report([...path, 'section'], 'give either "program" or "section"');
    const object = resolve(this.#directory, entry.object);
    this.#checkFile([...path, 'object'], object);
    return { ...entry, object, pinPath: entry.pinPath && resolve(this.#directory, entry.pinPath) };
  }

  async #readPlugin(path: KeyPath): Promise<PluginSpec | undefined> {
    const entry = this.#check(path, pluginEntry);
    const name = pluginEntry.shape.plugin.safeParse(this.#document.at([...path, 'plugin'])).data;
    const plugin = name === undefined ? undefined : await this.#loadPlugin([...path, 'plugin'], name);
    if (!plugin) return undefined;

    const optionsPath = [...path, 'options'];
    try {
      // Without options of its own, a member would keep those of the one that it replaces.
      const { options, files } = parseOptions(plugin, this.#document.at(optionsPath) ?? {}, this.#directory);
      this.#reportIssues(optionsPath, plugin.options, []);
      for (const file of files) this.#checkFile(this.#pathOfFile(optionsPath, file) ?? optionsPath, file);
      return { ...entry, plugin, options };
    } catch (error) {
      if (!(error instanceof OptionsError)) return this.#report(optionsPath, (error as Error).message);
      this.#reportIssues(optionsPath, plugin.options, error.issues);
      return undefined;
    }
  }

  async #loadPlugin(path: KeyPath, name: string) {
    const request = /^\.\.?(\/|$)/.test(name) ? resolve(this.#directory, name) : name;
    try {
      const loading = this.#plugins.get(request) ?? resolvePlugin(request, this.#pluginPaths);
      this.#plugins.set(request, loading);
      return await loading;
    } catch (error) {
      if (!(error instanceof XdpchainError)) throw error;
      return this.#report(path, error.message);
    }
  }

  #pathOfFile(path: KeyPath, file: string): KeyPath | undefined {
    const value = this.#document.at(path);
    if (typeof value === 'string') return resolve(this.#directory, value.trim()) === file ? path : undefined;
    for (const key of Array.isArray(value) ? value.keys() : this.#document.keys(path)) {
      const found = this.#pathOfFile([...path, key], file);
      if (found) return found;
    }
    return undefined;
  }
}

function placer(document: SourceDocument): Configuration['place'] {
  return (name, member) =>
    formatPlace(document.problem(['interfaces', name, ...(member === undefined ? [] : ['programs', member])], ''));
}

export async function read(path: string, options: ReadConfigurationOptions): Promise<Configuration> {
  const document = new SourceDocument(path, await readText(path, MAX_FILE_BYTES));
  return new Reader(document, dirname(resolve(path))).read(options);
}
