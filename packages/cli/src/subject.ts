import { statSync } from 'node:fs';
import { findPluginPackage } from '@xdpchain/core/internal';

/** Tells whether an argument names a plugin or an object file. A file in the current folder never hides a plugin. */
export function namesPlugin(word: string, pluginPaths: string[] | undefined): boolean {
  let stats: ReturnType<typeof statSync>;
  try {
    stats = statSync(word);
  } catch {
    return /^(@[\w.-]+\/[\w.-]+|[\w-]+)$/.test(word);
  }
  if (stats.isDirectory()) return true;
  try {
    return !/[./]/.test(word) && findPluginPackage(word, pluginPaths) !== undefined;
  } catch {
    return false;
  }
}
