/** The commands, each imported only when it is used. */
import type { Command, CommandOption } from '@xdpchain/core';
import { XdpchainError } from '@xdpchain/core';
import { discoverPlugins, importPlugin, type PluginPackage } from '@xdpchain/core/internal';

/** In the order of the help. Each is the default export of the file of its name in commands/. */
const CORE_COMMANDS = [
  'load',
  'unload',
  'status',
  'clean',
  'features',
  'inspect',
  'doctor',
  'map',
  'stats',
  'apply',
  'confirm',
  'replay',
  'serve',
  'schema',
  'top',
  'plugins',
  'completions',
  'manual',
];

/** Every command takes these. */
export const GLOBAL_OPTIONS: CommandOption[] = [
  { flags: '--netns <name>', description: 'work in this network namespace (a name or a path)' },
  { flags: '--plugin-path <folder>', description: 'look for plugins there too', repeatable: true },
  { flags: '--json', description: 'print JSON' },
  { flags: '-v, --verbose', description: "log more, and show a refused program's whole verifier log" },
];

const loadCore = async (name: string): Promise<Command> => (await import(`./commands/${name}.js`)).default;

export const coreCommands = (): Promise<Command[]> => Promise.all(CORE_COMMANDS.map(loadCore));

/** What installed plugins declare, without importing any. A plugin can't take a name that is in use. */
export function pluginCommands(pluginPaths: string[]): { name: string; summary: string; plugin: PluginPackage }[] {
  const declared = discoverPlugins(pluginPaths).plugins.flatMap((plugin) =>
    Object.entries(plugin.commands).map(([name, summary]) => ({ name, summary, plugin })),
  );
  return declared.filter(
    ({ name }, at) => !CORE_COMMANDS.includes(name) && declared.findIndex((other) => other.name === name) === at,
  );
}

export async function loadCommand(name: string, pluginPaths: string[]): Promise<Command | undefined> {
  if (CORE_COMMANDS.includes(name)) return loadCore(name);
  const declared = pluginCommands(pluginPaths).find((command) => command.name === name);
  if (!declared) return undefined;
  const command = (await importPlugin(declared.plugin)).commands?.find((candidate) => candidate.name === name);
  if (command) return command;
  throw new XdpchainError(
    'PLUGIN_INVALID',
    `Plugin ${declared.plugin.name} declares the command "${name}", but has none.`,
  );
}
