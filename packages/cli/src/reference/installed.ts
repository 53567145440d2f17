import { createRequire } from 'node:module';
import type { CommandContext } from '@xdpchain/core';
import { discoverPlugins } from '@xdpchain/core/internal';
import { coreCommands, GLOBAL_OPTIONS, loadCommand, pluginCommands } from '../registry.js';
import { type Outline, outline } from './outline.js';

/** Imports every plugin that has commands. One that fails is listed by what its package.json declares. */
export async function installedOutline({
  chainOptions,
  log,
}: Pick<CommandContext, 'chainOptions' | 'log'>): Promise<Outline> {
  const paths = chainOptions.pluginPaths ?? [];
  const subcommands = await coreCommands();
  for (const { name, summary } of pluginCommands(paths).sort((a, b) => a.name.localeCompare(b.name, 'en'))) {
    const command = await loadCommand(name, paths).catch((error: Error) => log.warn(error.message));
    subcommands.push(command ?? { name, summary });
  }
  const summary = 'Run many XDP programs on one interface, fused into one';
  const { version } = createRequire(import.meta.url)('../../package.json');
  const plugins = discoverPlugins(paths).plugins.map(({ name }) => name);
  return outline({ name: 'xdpchain', summary, options: GLOBAL_OPTIONS, subcommands }, version, plugins.sort());
}
