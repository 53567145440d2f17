/**
 * Joins each package's compiled modules into a few files in dist/joined, which its `exports` name. Node.js spends about a
 * millisecond on each module that it loads, which would be most of a command's time. Dependencies stay outside.
 */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { build } from 'rolldown';

const JOINED = './dist/joined/';

/** Modules find objects and scripts beside themselves, so each keeps its own address. */
const keepAddresses = (output) => ({
  name: 'keep-addresses',
  transform(code, id) {
    const place = relative(output, id);
    return code
      .replaceAll('import.meta.url', `new URL('${place}', import.meta.url).href`)
      .replaceAll('import.meta.dirname', `(import.meta.dirname + '/${dirname(place)}')`);
  },
});

async function joinPackage(folder) {
  const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const entries = Object.values(exports).filter((entry) => entry.default?.startsWith(JOINED));
  const input = entries.map((entry) => [
    entry.default.slice(JOINED.length, -'.js'.length),
    resolve(folder, entry.types.replace(/\.d\.ts$/, '.js')),
  ]);
  const dir = resolve(folder, JOINED);
  const write = (chosen, output) =>
    build({
      input: Object.fromEntries(chosen),
      platform: 'node',
      external: /^[^./\0]/,
      plugins: [keepAddresses(dir)],
      output: { dir, keepNames: true, chunkFileNames: 'part-[name].js', ...output },
    });
  // `status` keeps no state, so it can have a file of its own with nothing else in it.
  const [alone, shared] = [true, false].map((wanted) => input.filter(([name]) => (name === 'status') === wanted));
  await write(shared, { cleanDir: true });
  if (alone.length > 0) await write(alone, { comments: false });
}

const plugins = readdirSync('plugins').map((name) => `plugins/${name}`);
await Promise.all(['packages/bpf', 'packages/core', ...plugins].map(joinPackage));
