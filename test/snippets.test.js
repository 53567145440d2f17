// Each page's marked snippets run in order, in a namespace of the page's own that has eth0 and eth1.
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createRig } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { ROOT } from './support/npm.js';
import { commandLines, findSnippets } from './support/snippets.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const listed = (folder) => readdirSync(join(ROOT, folder), { recursive: true }).map((path) => join(folder, path));
const readmes = (folder) => readdirSync(join(ROOT, folder)).map((name) => join(folder, name, 'README.md'));
const pages = ['README.md', 'examples/README.md', ...listed('docs'), ...readmes('packages'), ...readmes('plugins')]
  .filter((path) => path.endsWith('.md') && existsSync(join(ROOT, path)))
  .map((path) => ({ path, snippets: findSnippets(read(path)) }));

/** A project in which the `xdpchain` package and the workspaces are installed. */
function createProject(rig) {
  const modules = join(rig.directory, 'node_modules');
  mkdirSync(modules);
  symlinkSync(ROOT, join(modules, 'xdpchain'));
  for (const name of ['@xdpchain', 'zod', 'pino']) symlinkSync(join(ROOT, 'node_modules', name), join(modules, name));
  symlinkSync(join(ROOT, 'examples'), join(rig.directory, 'examples'));
  chmodSync(rig.file('bin/sudo', '#!/bin/sh\nexec "$@"\n'), 0o755);
  const PATH = [join(rig.directory, 'bin'), join(ROOT, 'node_modules/.bin'), process.env.PATH].join(':');
  return { cwd: rig.directory, env: { PATH } };
}

function createRunner(context) {
  const rig = createRig(context);
  const { namespace } = rig.link().host;
  rig.link({ host: namespace });
  const options = createProject(rig);
  const apply = (text) => namespace.xdpchain(['apply', rig.file('snippet.yaml', text)], options);
  const runners = {
    sh: (text) => namespace.run('bash', ['-e', '-o', 'pipefail', '-c', text], options),
    js: (text) => namespace.run(process.execPath, [rig.file('snippet.mjs', text)], options),
    yaml: apply,
    json: apply,
  };
  const succeeds = ({ code, stdout, stderr }, place) => expect(code, `${place}\n${stdout}${stderr}`).toBe(0);

  return async ({ language, mark, value, text }, place) => {
    if (mark === 'file') return rig.file(value, text);
    if (value !== 'foreground') return succeeds(await runners[language](text), place);
    for (const line of commandLines(text)) {
      const running = namespace.start('bash', ['-c', `exec ${line}`], options);
      await running.waitFor(/ready/);
      succeeds(await running.stop('SIGINT'), `${place}: ${line}`);
    }
  };
}

test('fences are found with their marks, and hidden commands too', () => {
  const page = '```sh\na\n```\n<!-- test: b -->\n- item\n  ```c file=x.c\n  c\n   d\n  ```\n';
  expect(findSnippets(page)).toEqual([
    { line: 1, language: 'sh', text: 'a\n' },
    { line: 4, language: 'sh', mark: 'test', text: 'b' },
    { line: 6, language: 'c', mark: 'file', value: 'x.c', text: 'c\n d\n' },
  ]);
});

describe.each(pages.filter(({ snippets }) => snippets.some(({ mark }) => mark)))('$path', ({ path, snippets }) => {
  test('has snippets that work', { timeout: 120_000 }, async (context) => {
    const run = createRunner(context);
    const unindented = (text) => text.replace(/^[ \t]+/gm, '');
    for (const snippet of snippets.filter(({ mark }) => mark)) {
      const place = `${path}:${snippet.line}`;
      expect(['test', 'file', 'from'], place).toContain(snippet.mark);
      if (snippet.mark === 'from') expect(unindented(read(snippet.value)), place).toContain(unindented(snippet.text));
      else await run(snippet, place);
    }
  });
});

test('links between pages lead somewhere', () => {
  const anchorsOf = (path) =>
    [...read(path).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const links = pages.flatMap(({ path }) =>
    [...read(path).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]+))?\)/g)].map(([, file, anchor]) => ({
      path,
      target: file ? join(dirname(path), file) : path,
      anchor,
    })),
  );
  const leads = ({ target, anchor }) =>
    existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor));
  expect(links.length).toBeGreaterThan(50);
  expect(links.filter((link) => !leads(link))).toEqual([]);
});
