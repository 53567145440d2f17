// Compiles the addon into prebuilds/, with the headers of the Node.js that runs this. Only changed files are compiled.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

const root = import.meta.dirname;
const compiler = process.env.CXX ?? 'c++';
const addon = join(root, 'prebuilds', `${process.platform}-${process.arch}`, 'xdpchain.node');
const nodeHeaders = [process.env.npm_config_nodedir, join(dirname(process.execPath), '..'), '/usr']
  .map((prefix) => prefix && join(prefix, 'include/node'))
  .find((folder) => folder && existsSync(join(folder, 'node_api.h')));
const addonHeaders = dirname(createRequire(import.meta.url).resolve('node-addon-api'));

const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const run = (args) => promisify(execFile)(compiler, args, { cwd: root });

async function compileAll(sources) {
  const flags = ['-std=c++17', '-O1', '-fPIC', '-fvisibility=hidden', '-Wall', '-Wextra', '-Werror=return-type'];
  flags.push('-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS', '-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS');
  flags.push('-isystem', nodeHeaders, '-isystem', addonHeaders);
  const workers = Array.from({ length: availableParallelism() }, async () => {
    for (let name = sources.pop(); name; name = sources.pop()) {
      process.stderr.write((await run([...flags, '-c', `src/${name}`, '-o', `build/${name}.o`])).stderr);
    }
  });
  await Promise.all(workers);
}

async function build() {
  if (!nodeHeaders) throw new Error("Node.js's headers were not found. Set npm_config_nodedir to their prefix.");
  mkdirSync(join(root, 'build'), { recursive: true });
  mkdirSync(dirname(addon), { recursive: true });
  const sources = readdirSync(join(root, 'src')).filter((name) => name.endsWith('.cc'));
  const compiledAt = (name) => modified(join(root, 'build', `${name}.o`));
  const header = modified(join(root, 'src/addon.h'));
  await compileAll(sources.filter((name) => compiledAt(name) < Math.max(header, modified(join(root, 'src', name)))));
  if (sources.every((name) => compiledAt(name) <= modified(addon))) return;
  // libbpf keeps a pointer to our log callback, so the addon must outlive the worker thread that loaded it.
  const objects = sources.map((name) => `build/${name}.o`);
  await run(['-shared', '-s', '-Wl,-z,nodelete', ...objects, '-lbpf', '-o', `${addon}.new`]);
  renameSync(`${addon}.new`, addon);
}

build().catch((error) => {
  console.error(error.stderr || error.message);
  console.error('The addon was not built. It needs a C++ compiler and libbpf 1.1 or later (Debian: g++ libbpf-dev).');
  process.exitCode = 1;
});
