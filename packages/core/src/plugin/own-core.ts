/**
 * Gives a plugin the host's own copy of core. Installed apart from xdpchain it has another copy or none, and a second
 * addon would refuse the first one's descriptors.
 */
import * as modules from 'node:module';
import { pathToFileURL } from 'node:url';
import type { PluginPackage } from './packages.js';

const MANIFEST = '@xdpchain/core/package.json';
const redirected = new Set<string>();

function findsOwnCore(entry: string): boolean {
  try {
    return modules.createRequire(entry).resolve(MANIFEST) === modules.createRequire(import.meta.url).resolve(MANIFEST);
  } catch {
    return false;
  }
}

/** A resolve hook costs a thread, so only a plugin that needs one gets one. It affects only that plugin's files. */
export function lendOwnCore({ directory, entry }: PluginPackage): void {
  if (redirected.has(directory) || findsOwnCore(entry)) return;
  redirected.add(directory);
  const data = { plugin: pathToFileURL(`${directory}/`).href, host: import.meta.url };
  modules.register(`./own-core-hook.js?${redirected.size}`, { parentURL: import.meta.url, data });
}
