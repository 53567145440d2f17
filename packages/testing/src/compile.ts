import { spawnSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { homedir, machine } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export interface CompileOptions {
  /** Macros, as `-DNAME=value` gives them. */
  defines?: Record<string, string | number>;
  /** Folders to search for headers, before the one that holds `<xdpchain/*.h>`. */
  includes?: string[];
  /** More arguments for clang. */
  flags?: string[];
}

const OWN_HEADERS = fileURLToPath(new URL('../include', import.meta.url));
const BASE_FLAGS = [
  ...['-target', 'bpf', '-O2', '-g', '-Wall', '-fno-stack-protector', '-fdebug-compilation-dir=.'],
  // Debian keeps <asm/types.h> in a folder that clang searches only for the host's own target.
  ...['-idirafter', `/usr/include/${machine()}-linux-gnu`],
];

/**
 * Compiles BPF C and returns the path of the object, which lies in a cache: copy it before changing it.
 * `source` is a file (a URL, or a path that ends in `.c`) or C text. A cached object needs no clang.
 */
export function compileBpf(source: string | URL, options: CompileOptions = {}): string {
  const file = sourceFile(source);
  const text = file ? readFileSync(file, 'utf8') : String(source);
  const folder = file ? dirname(file) : undefined;
  const includes = [...(options.includes ?? []).map((path) => resolve(path)), OWN_HEADERS];
  const flags = [
    ...BASE_FLAGS,
    ...Object.entries(options.defines ?? {}).map(([name, value]) => `-D${name}=${value}`),
    ...(options.flags ?? []),
  ];
  const name = file ? basename(file) : 'program.c';
  const inputs = [process.env.CLANG, name, flags, text, [...includedHeaders(text, folder, includes).values()]];
  const hash = createHash('sha256').update(JSON.stringify(inputs)).digest('hex').slice(0, 24);
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'xdpchain', 'objects', hash);
  const object = join(cache, name.replace(/(\.c)?$/, '.o'));
  if (existsSync(object)) return object;

  mkdirSync(cache, { recursive: true });
  const partial = join(cache, randomUUID());
  const located = includes.flatMap((path) => [`-I${path}`, `-ffile-prefix-map=${path}=include`]);
  if (file) runClang([...flags, ...located, '-c', `./${name}`, '-o', partial], dirname(file));
  // Text is compiled from a file too, since BTF takes its source lines from there.
  else runClang([...flags, ...located, '-c', saveText(cache, name, text), '-o', partial], cache);
  // The DWARF is bulky and nothing reads it; BTF stays. An object works without this step.
  spawnSync('llvm-strip', ['-g', partial]);
  renameSync(partial, object);
  return object;
}

function sourceFile(source: string | URL): string | undefined {
  if (source instanceof URL) return fileURLToPath(source);
  return /^[^\n]*\.c$/.test(source) ? resolve(source) : undefined;
}

function saveText(folder: string, name: string, text: string): string {
  const partial = join(folder, randomUUID());
  writeFileSync(partial, text);
  renameSync(partial, join(folder, name));
  return `./${name}`;
}

/** The text, by path, of each header that `text` may include, system headers aside. */
function includedHeaders(
  text: string,
  folder: string | undefined,
  includes: string[],
  found = new Map<string, string>(),
): Map<string, string> {
  for (const [, name = ''] of text.matchAll(/^\s*#\s*include\s*["<]([^">]+)[">]/gm)) {
    const path = [...(folder ? [folder] : []), ...includes].map((base) => resolve(base, name)).find(existsSync);
    if (!path || found.has(path)) continue;
    const header = readFileSync(path, 'utf8');
    found.set(path, header);
    includedHeaders(header, dirname(path), includes, found);
  }
  return found;
}

function runClang(args: string[], cwd: string): void {
  const clang = process.env.CLANG || 'clang';
  const { error, status, stderr } = spawnSync(clang, args, { cwd, encoding: 'utf8' });
  if (error) throw new Error(`Can't run ${clang}. Install clang and libbpf-dev, or set CLANG.`, { cause: error });
  if (status !== 0) throw new Error(`${clang} failed:\n${stderr.trimEnd()}`);
  if (stderr) process.stderr.write(stderr);
}
