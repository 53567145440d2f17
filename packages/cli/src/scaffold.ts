/** Writes a new plugin package from the templates. */
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { printable, XdpchainError } from '@xdpchain/core';

const TEMPLATES = fileURLToPath(new URL('../templates/plugin', import.meta.url));
const PREFIX = 'xdpchain-plugin-';
const MAX_NAME_LENGTH = 40;
const require = createRequire(import.meta.url);

export interface ScaffoldRequest {
  directory: string;
  name: string | undefined;
  /** Names that a plugin or its command can't have. */
  taken: readonly string[];
  /** Depend on published packages even where this installation has its own. */
  published: boolean;
}

export interface Scaffold {
  name: string;
  package: string;
  directory: string;
  files: string[];
}

function chooseName({ directory, name: given, taken }: ScaffoldRequest): string {
  const fromFolder = basename(resolve(directory))
    .normalize('NFKD')
    .replace(/\p{M}/gu, '')
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, '-')
    .replace(/^-|-$/g, '');
  const name = (given ?? fromFolder).replace(/^(xdpchain-)?plugin-/, '');
  if (!/^[a-z][a-z0-9]*(-[a-z0-9]+)*$/.test(name) || name.length > MAX_NAME_LENGTH) {
    const rule = `a letter, then lower-case letters, digits and hyphens, ${MAX_NAME_LENGTH} at most`;
    const shown = printable(given ?? basename(resolve(directory)));
    throw new XdpchainError('USAGE', `"${shown}" can't name a plugin. Give --name: ${rule}.`);
  }
  if (taken.includes(name)) {
    throw new XdpchainError('USAGE', `"${name}" is one of xdpchain's own commands or plugins. Give another --name.`);
  }
  return name;
}

function installedFolder(name: string): string | undefined {
  try {
    return dirname(require.resolve(`${name}/package.json`));
  } catch {
    return undefined;
  }
}

/** A checkout or the `xdpchain` package holds both, in versions that no registry may have. */
function ownDependencies(range: string, published: boolean): Record<string, string> {
  const [core, testing] = published ? [] : ['@xdpchain/core', '@xdpchain/testing'].map(installedFolder);
  if (core && testing) return { '@xdpchain/core': `file:${core}`, '@xdpchain/testing': `file:${testing}` };
  return { '@xdpchain/core': range, '@xdpchain/testing': '*' };
}

function manifest(name: string, published: boolean): object {
  const core = require('@xdpchain/core/package.json');
  const range = `^${core.version}`;
  return {
    name: PREFIX + name,
    version: '0.1.0',
    description: 'An xdpchain plugin that drops UDP packets to one port',
    keywords: ['xdpchain-plugin'],
    type: 'module',
    engines: core.engines,
    exports: { '.': './dist/index.js', './package.json': './package.json' },
    files: ['dist'],
    scripts: {
      build: 'tsc && xdpchain-compile -o dist bpf/plugin.bpf.c',
      pretest: 'npm run build',
      test: 'node --test test/*.test.js',
      prepack: 'npm run build',
    },
    xdpchain: { name, core: range, commands: { [name]: 'Drop UDP packets to one port' } },
    dependencies: { zod: core.dependencies.zod },
    peerDependencies: { '@xdpchain/core': range },
    // The host lends its own copy, so npm must not fetch one.
    peerDependenciesMeta: { '@xdpchain/core': { optional: true } },
    devDependencies: { '@types/node': '^20.19.0', ...ownDependencies(range, published), typescript: '^7.0.0' },
  };
}

function renderFiles(name: string, published: boolean): Map<string, string> {
  const files = new Map([['package.json', `${JSON.stringify(manifest(name, published), null, 2)}\n`]]);
  for (const entry of readdirSync(TEMPLATES, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const path = join(entry.parentPath, entry.name);
    const text = readFileSync(path, 'utf8').replace(/my([-_])plugin/g, (_, joint) => name.replaceAll('-', joint));
    // npm leaves a file named .gitignore out of a package.
    files.set(relative(TEMPLATES, path).replace(/^gitignore$/, '.gitignore'), text);
  }
  return files;
}

/** Overwrites nothing, and leaves no file behind if it fails. */
export function scaffoldPlugin(request: ScaffoldRequest): Scaffold {
  const name = chooseName(request);
  const directory = resolve(request.directory);
  const files = renderFiles(name, request.published);
  const written: string[] = [];
  const refuse = (reason: string, cause?: unknown) =>
    new XdpchainError('INIT_FAILED', `Cannot write a plugin in ${printable(directory)}: ${reason}.`, { cause });

  if (existsSync(directory) && !statSync(directory).isDirectory()) throw refuse('it is a file');
  const present = [...files.keys()].filter((file) => existsSync(join(directory, file)));
  if (present.length > 0) throw refuse(`it already has ${present.join(', ')}. Name a new or empty folder`);
  try {
    for (const [file, text] of files) {
      const path = join(directory, file);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, text, { flag: 'wx' });
      written.push(path);
    }
  } catch (cause) {
    for (const path of written) rmSync(path);
    throw refuse(printable((cause as Error).message), cause);
  }
  return { name, package: PREFIX + name, directory, files: [...files.keys()].sort() };
}
