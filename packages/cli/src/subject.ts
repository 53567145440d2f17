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

/** Fails if one of these flags was given, by its name in the parsed options, although nothing can use it. */
export function refuseFlags(options: Record<string, unknown>, names: string[], reason: string): void {
  const given = names.find((name) => options[name] !== undefined);
  const flag = given?.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
  if (flag) throw new XdpchainError('USAGE', `--${flag} ${reason}.`);
}

export const FOR_OBJECTS = 'is for object files, and none is named. A plugin takes its options from --set';
