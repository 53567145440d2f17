import { unless } from '@xdpchain/bpf';

// Importing these as ES modules would cost `xdpchain status` several milliseconds.
export const fs = process.getBuiltinModule('node:fs');
export const path = process.getBuiltinModule('node:path');

export const entriesOf = (folder: string): string[] => unless(['ENOENT'], () => fs.readdirSync(folder)) ?? [];

export function makeFolder(folder: string): string {
  fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  return folder;
}

export const remove = (entry: string): void => fs.rmSync(entry, { recursive: true, force: true });

/** A bpffs takes no dots in names. */
export const pinName = (name: string): string => encodeURIComponent(name).replaceAll('.', '%2E');

export const uniqueName = (): string => process.getBuiltinModule('node:crypto').randomBytes(6).toString('hex');
