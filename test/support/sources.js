import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './npm.js';

/** A workspace's TypeScript files, with paths from the root. */
export const sourcesOf = (folder) =>
  readdirSync(join(ROOT, folder, 'src'), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => join(folder, 'src', name))
    .map((path) => ({ path, text: readFileSync(join(ROOT, path), 'utf8') }));
