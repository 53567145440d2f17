import type { Binding } from './binding.js';

export type * from './binding.js';

// Importing these as ES modules would cost every command several milliseconds.
const { existsSync } = process.getBuiltinModule('node:fs');
const { dirname, join } = process.getBuiltinModule('node:path');

function remedy(root: string, path: string, cause: Error): string {
  if (process.platform !== 'linux') return `XDP is part of Linux, and this is ${process.platform}.`;
  if (cause.message.includes('libbpf.so')) return 'Install libbpf 1.1 or later (Debian: apt install libbpf1).';
  const problem = existsSync(path) ? cause.message : `It was not built for ${process.platform}-${process.arch}`;
  return `${problem}. Install a C++ compiler and libbpf's headers, then run: node "${join(root, 'build.js')}"`;
}

function loadAddon(): Binding {
  const root = dirname(import.meta.dirname);
  const path = join(root, 'prebuilds', `${process.platform}-${process.arch}`, 'xdpchain.node');
  const addon = { exports: {} };
  try {
    process.dlopen(addon, path);
  } catch (cause) {
    const message = `xdpchain's native addon can't be loaded. ${remedy(root, path, cause as Error)}`;
    throw Object.assign(new Error(message, { cause }), { code: 'ADDON_UNAVAILABLE' });
  }
  return addon.exports as Binding;
}

export const native: Binding = loadAddon();
