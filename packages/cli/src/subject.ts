import { existsSync, statSync } from 'node:fs';
import { XdpchainError } from '@xdpchain/core';
import { findPluginPackage } from '@xdpchain/core/internal';

function isInstalled(word: string, pluginPaths: string[] | undefined): boolean {
  try {
    return findPluginPackage(word, pluginPaths) !== undefined;
  } catch {
    return false;
  }
}

/** Tells whether an argument names a plugin or an object file. A file in the current folder never hides a plugin. */
export function namesPlugin(word: string, pluginPaths: string[] | undefined): boolean {
  let stats: ReturnType<typeof statSync>;
  try {
    stats = statSync(word);
  } catch {
    if (existsSync(`${word}.o`) && !isInstalled(word, pluginPaths)) {
      throw new XdpchainError('FILE_NOT_FOUND', `There is no file or plugin "${word}". Did you mean ${word}.o?`);
    }
    return /^(@[\w.-]+\/[\w.-]+|[\w-]+)$/.test(word);
  }
  return stats.isDirectory() || (!/[./]/.test(word) && isInstalled(word, pluginPaths));
}
