/** Running npm and lerna as a user would, away from the checkout. */
import { execFile, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const QUIET = { audit: 'false', fund: 'false', update_notifier: 'false', prefer_offline: 'true' };

/** `npm test` and `npx` leave variables that would point another npm at the checkout. */
const inherited = Object.entries(process.env).filter(([name]) => !/^npm_(?!config_)|^npm_config_.*prefix$/.test(name));
const baseEnvironment = Object.fromEntries([
  ...inherited,
  ...Object.entries(QUIET).map(([name, value]) => [`npm_config_${name}`, value]),
]);

/** Resolves to stdout, and fails with all the output. */
export async function run(cwd, command, args, env = {}) {
  const options = { cwd, env: { ...baseEnvironment, ...env }, maxBuffer: 1 << 26 };
  try {
    return (await promisify(execFile)(command, args, options)).stdout;
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`);
  }
}

/** A folder with spaces in its path. `folder(name)` makes an empty project in it. */
export function createScratch() {
  const path = mkdtempSync(join(tmpdir(), 'xdpchain with spaces '));
  return {
    path,
    folder(name) {
      mkdirSync(join(path, name));
      writeFileSync(join(path, name, 'package.json'), '{ "private": true, "type": "module" }\n');
      return join(path, name);
    },
    remove: () => rmSync(path, { recursive: true, force: true }),
  };
}

/** Makes a repository of the checkout as it is now, with or without what has been built. */
export async function snapshot(target, { built }) {
  const list = (...flags) => execFileSync('git', ['ls-files', '-z', ...flags], { cwd: ROOT, encoding: 'utf8' });
  const sources = list('--cached', '--others', '--exclude-standard');
  const products = built ? list('--others', '--ignored', '--exclude-standard', '--directory') : '';
  for (const path of `${sources}${products}`.split('\0')) {
    if (!path || /(^|\/)(node_modules|build|\.nx)\/$/.test(path) || !existsSync(join(ROOT, path))) continue;
    cpSync(join(ROOT, path), join(target, path), { recursive: true });
  }
  const git = (...args) => run(target, 'git', ['-c', 'user.name=test', '-c', 'user.email=test@example.com', ...args]);
  await git('init', '--quiet', '--initial-branch=main');
  await git('add', '--all');
  await git('commit', '--quiet', '--no-gpg-sign', '--message=Snapshot');
}

/** A verdaccio on loopback. It keeps xdpchain's packages to itself, and gets others from npm's configured registry. */
export async function startRegistry(folder) {
  const uplink = (await run(ROOT, 'npm', ['config', 'get', 'registry'])).trim();
  const server = fork(new URL('verdaccio.js', import.meta.url), [join(folder, 'storage'), uplink], { execArgv: [] });
  const [port] = await Promise.race([once(server, 'message'), once(server, 'exit')]);
  if (server.exitCode !== null) throw new Error('verdaccio did not start');
  const url = `http://127.0.0.1:${port}/`;
  const userconfig = join(folder, 'npmrc');
  // npm wants a token before it publishes, even where the registry asks for none.
  writeFileSync(userconfig, `//127.0.0.1:${port}/:_authToken=anonymous\n`);
  const env = {
    npm_config_registry: url,
    npm_config_userconfig: userconfig,
    npm_config_cache: join(folder, 'cache'),
    npm_config_noproxy: '127.0.0.1',
    npm_config_prefer_offline: 'false',
  };
  return { url, env, stop: () => server.kill('SIGKILL') };
}
