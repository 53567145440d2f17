/** Finds plugin packages and reads what they declare, without running any of their code. */
import { XdpchainError } from '../errors.js';
import { entriesOf, fs, path } from '../store/files.js';

export interface PluginPackage {
  name: string;
  version: string;
  /** The npm package's name. */
  package: string;
  description: string;
  directory: string;
  /** The range of @xdpchain/core that it supports. */
  core: string;
  /** Summaries of its top-level commands, by name. */
  commands: Record<string, string>;
  /** The module whose default export is the plugin. */
  entry: string;
}

export interface BrokenPackage {
  package: string;
  directory: string;
  problem: string;
}

const PLUGIN_NAME = /^[a-z][a-z\d_-]{0,63}$/;
const PACKAGE_NAME = /^(@[\w.~-]+\/)?[\w~-][\w.~-]*$/;
const PLUGIN_PACKAGE = /^(@xdpchain\/plugin-|(@[^/]+\/)?xdpchain-plugin-)/;
const CORE_DIRECTORY = path.resolve(import.meta.dirname, '../..');

const isRecord = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;
const hasPackage = (directory: string) => fs.existsSync(path.join(directory, 'package.json'));

function readJson(directory: string): Record<string, unknown> {
  return JSON.parse(fs.readFileSync(path.join(directory, 'package.json'), 'utf8').replace(/^\ufeff/, ''));
}

export const coreVersion = (): string => String(readJson(CORE_DIRECTORY).version);

/** The node_modules folders that core itself lies in, or that of its checkout. Nothing above them: that may be anyone's. */
function installTree(): string[] {
  const parts = CORE_DIRECTORY.split(path.sep);
  const containing = parts.flatMap((part, index) =>
    part === 'node_modules' ? [parts.slice(0, index + 1).join(path.sep)] : [],
  );
  return containing.length > 0 ? containing.reverse() : [path.resolve(CORE_DIRECTORY, '../../node_modules')];
}

const namedFolders = (pluginPaths: string[]) =>
  [...pluginPaths, ...(process.env.XDPCHAIN_PLUGIN_PATH ?? '').split(':')]
    .filter(Boolean)
    .map((folder) => path.resolve(folder));

/** Folders that hold packages by name, in the order in which they are searched. */
function searchFolders(pluginPaths: string[]): string[] {
  return [
    ...namedFolders(pluginPaths).flatMap((folder) => [path.join(folder, 'node_modules'), folder]),
    ...installTree(),
  ];
}

function entryOf(exported: unknown): string | undefined {
  if (!isRecord(exported)) return typeof exported === 'string' ? exported : undefined;
  const keys = Object.keys(exported).filter((key) => ['.', 'node', 'import', 'default', '0'].includes(key));
  return keys.map((key) => entryOf(exported[key])).find(Boolean);
}

export function readPluginPackage(directory: string): PluginPackage {
  const invalid = (problem: string, cause?: unknown) =>
    new XdpchainError('PLUGIN_INVALID', `${directory} is not an xdpchain plugin: ${problem}.`, { cause });
  let json: Record<string, unknown>;
  try {
    json = readJson(directory);
  } catch (cause) {
    throw invalid(`its package.json can't be read (${(cause as Error).message})`, cause);
  }
  const { name, core, commands = {} } = isRecord(json?.xdpchain) ? json.xdpchain : {};
  if (
    typeof name !== 'string' ||
    !PLUGIN_NAME.test(name) ||
    typeof core !== 'string' ||
    typeof json.version !== 'string'
  ) {
    throw invalid(
      'its package.json needs a "version", and "xdpchain": { "name": "lower-case-name", "core": "<range>" }',
    );
  }
  if (
    !isRecord(commands) ||
    Object.entries(commands).some(([key, text]) => !PLUGIN_NAME.test(key) || typeof text !== 'string')
  ) {
    throw invalid('"xdpchain.commands" in its package.json must map lower-case names to summaries');
  }
  return {
    name,
    core,
    commands: commands as Record<string, string>,
    version: json.version,
    package: String(json.name ?? name),
    description: String(json.description ?? ''),
    directory: fs.realpathSync(directory),
    entry: path.resolve(directory, entryOf(json.exports) ?? entryOf(json.main) ?? 'index.js'),
  };
}

export const isPathRequest = (request: string): boolean =>
  /^(\.{1,2}(\/|$)|\/)/.test(request) || !PACKAGE_NAME.test(request);

/** A short name, a package name or a path. The current directory is searched only if it is named. */
export function findPluginPackage(request: string, pluginPaths: string[] = []): PluginPackage {
  if (isPathRequest(request)) {
    if (hasPackage(request)) return readPluginPackage(path.resolve(request));
    throw new XdpchainError(
      'PLUGIN_NOT_FOUND',
      `There is no plugin at ${request}: name the folder of its package.json.`,
    );
  }
  const shortName = request.toLowerCase();
  const isShort = PLUGIN_NAME.test(shortName) && !PLUGIN_PACKAGE.test(shortName);
  const names = isShort ? [`@xdpchain/plugin-${shortName}`, `xdpchain-plugin-${shortName}`] : [];
  const places = (name: string) => searchFolders(pluginPaths).map((folder) => path.join(folder, name));
  const directory = (isShort ? names : [request]).flatMap(places).find(hasPackage);
  if (directory) return readPluginPackage(directory);

  const { plugins } = discoverPlugins(pluginPaths);
  const declared = plugins.find((plugin) => plugin.name === shortName || plugin.package === request);
  if (declared) return declared;
  const unprefixed = places(request).find((place) => hasPackage(place) && isRecord(readJson(place).xdpchain));
  if (unprefixed) return readPluginPackage(unprefixed);
  throw new XdpchainError(
    'PLUGIN_NOT_FOUND',
    `There is no plugin "${request}" (installed: ${plugins.map(({ name }) => name).join(', ') || 'none'}). Install ` +
      `${names.join(' or ') || request} beside xdpchain, or name its folder in XDPCHAIN_PLUGIN_PATH.`,
  );
}

function packageNames(folder: string): string[] {
  try {
    const inScope = (scope: string) => entriesOf(path.join(folder, scope)).map((name) => `${scope}/${name}`);
    return entriesOf(folder).flatMap((name) => (name.startsWith('@') ? inScope(name) : [name]));
  } catch {
    // A folder that can't be listed holds nothing for us.
    return [];
  }
}

/** Every package whose name marks it as a plugin, and named folders that are plugins themselves. The first of a name wins. */
export function discoverPlugins(pluginPaths: string[] = []): { plugins: PluginPackage[]; broken: BrokenPackage[] } {
  const found = searchFolders(pluginPaths).flatMap((folder) =>
    packageNames(folder)
      .filter((name) => PLUGIN_PACKAGE.test(name))
      .map((name) => ({ package: name, directory: path.join(folder, name), isCertain: true })),
  );
  const named = namedFolders(pluginPaths).map((directory) => ({ package: directory, directory, isCertain: false }));
  const result: ReturnType<typeof discoverPlugins> = { plugins: [], broken: [] };
  for (const { isCertain, ...candidate } of [...named, ...found]) {
    try {
      const plugin = readPluginPackage(candidate.directory);
      if (!result.plugins.some(({ name }) => name === plugin.name)) result.plugins.push(plugin);
    } catch (error) {
      if (isCertain) result.broken.push({ ...candidate, problem: (error as Error).message });
    }
  }
  return result;
}
