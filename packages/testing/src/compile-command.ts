import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { compileBpf } from './compile.js';

const USAGE = `Usage: xdpchain-compile [-I folder]... [-D name[=value]]... [-o folder | -o file.o] <file.c>...

Compiles BPF C with clang. x.bpf.c becomes x.bpf.o in the output folder, which is the current one unless set.
The headers <xdpchain/*.h> are always found. CLANG names another compiler.`;

function parseCommandLine(args: string[]) {
  const { values, positionals: files } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      include: { type: 'string', short: 'I', multiple: true },
      define: { type: 'string', short: 'D', multiple: true },
      output: { type: 'string', short: 'o' },
      help: { type: 'boolean', short: 'h' },
    },
  });
  const { include, define = [], output = '.', help } = values;
  if (!help && files.length === 0) throw new Error('Name at least one C file.');
  if (output.endsWith('.o') && files.length > 1) throw new Error('With several files, -o takes a folder.');
  return { files, output, help, options: { includes: include, flags: define.map((macro) => `-D${macro}`) } };
}

/** Leaves an up-to-date file alone, so that what watches it is not woken. */
function install(object: string, target: string): void {
  const bytes = readFileSync(object);
  if (existsSync(target) && bytes.equals(readFileSync(target))) return;
  mkdirSync(dirname(target), { recursive: true });
  writeFileSync(target, bytes);
}

/** Returns the exit status. One file's failure doesn't stop the others. */
export function main(args: string[]): number {
  let request: ReturnType<typeof parseCommandLine>;
  try {
    request = parseCommandLine(args);
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    return 2;
  }
  const { files, output, help, options } = request;
  if (help) {
    console.log(USAGE);
    return 0;
  }
  let status = 0;
  for (const file of files) {
    try {
      const target = output.endsWith('.o') ? output : join(output, `${basename(file, '.c')}.o`);
      install(compileBpf(pathToFileURL(file), options), target);
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException;
      console.error(`${file}: ${code === 'ENOENT' && !existsSync(file) ? 'no such file' : message}`);
      status = 1;
    }
  }
  return status;
}
