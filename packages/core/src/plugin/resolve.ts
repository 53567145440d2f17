/** Checks a plugin's package, and only then imports it. */
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { XdpchainError } from '../errors.js';
import type { PluginOrigin } from '../store/manifest.js';
import type { Plugin } from './contract.js';
import { lendOwnCore } from './own-core.js';
import { coreVersion, findPluginPackage, type PluginPackage, readPluginPackage } from './packages.js';

const packages = new WeakMap<Plugin, PluginPackage>();

/** Why the plugin can't run on this core, or null. A prerelease of core counts as inside a range that spans it. */
export function incompatibility({ name, version, core }: PluginPackage): string | null {
  const satisfies: typeof import('semver').satisfies = createRequire(import.meta.url)('semver/functions/satisfies');
  const installed = coreVersion();
  if (satisfies(installed, core, { includePrerelease: true })) return null;
  return `Plugin ${name} ${version} supports @xdpchain/core ${core}, and this is ${installed}. Update whichever is older.`;
}

function checkRange(found: PluginPackage): PluginPackage {
  const problem = incompatibility(found);
  if (problem) throw new XdpchainError('PLUGIN_INCOMPATIBLE', problem);
  return found;
}

function checkShape(plugin: Plugin | undefined, label: string): Plugin {
  if (plugin?.package && plugin.object && typeof plugin.options?.safeParse === 'function') return plugin;
  throw new XdpchainError(
    'PLUGIN_INVALID',
    `${label} is not a plugin: it must be definePlugin({ package, object, options }).`,
  );
}

export async function importPlugin(found: PluginPackage): Promise<Plugin> {
  const { name, entry } = checkRange(found);
  lendOwnCore(found);
  const module = await import(pathToFileURL(entry).href).catch((cause) => {
    const message = `Plugin ${name} can't be imported: ${cause?.message ?? cause}. Build or reinstall ${found.directory}.`;
    throw new XdpchainError('PLUGIN_FAILED', message, { cause });
  });
  const plugin = checkShape(module.default, `The default export of ${entry}`);
  // A process imports a module once, so after an upgrade on disk it still runs the version that it read first.
  if (!packages.has(plugin)) packages.set(plugin, found);
  return plugin;
}

export async function resolvePlugin(request: string, pluginPaths: string[] = []): Promise<Plugin> {
  return importPlugin(findPluginPackage(request, pluginPaths));
}

export function originOf(plugin: Plugin): PluginOrigin {
  const found =
    packages.get(plugin) ?? checkRange(readPluginPackage(dirname(fileURLToPath(checkShape(plugin, 'This').package))));
  packages.set(plugin, found);
  const { name, version, directory } = found;
  return { name, version, directory, package: found.package, hasHooks: plugin.hooks !== undefined };
}

/** The package that a running member came from: where it was then, or else wherever it is installed now. */
export async function resolveOrigin(origin: PluginOrigin, pluginPaths: string[] = []): Promise<Plugin> {
  let found: PluginPackage | undefined;
  try {
    found = readPluginPackage(origin.directory);
  } catch {
    // It has moved or gone.
  }
  return importPlugin(found?.package === origin.package ? found : findPluginPackage(origin.package, pluginPaths));
}
