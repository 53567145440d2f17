import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createRig } from '@xdpchain/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';

const AWKWARD = '.so "it\'s" [a]: $(touch expanded) `touch expanded` \\fB é';
const rig = createRig();
const { namespace } = rig.link({ name: 'uplink0' }).host;
const options = { cwd: rig.directory, env: { XDPCHAIN_PLUGIN_PATH: join(rig.directory, 'plugins') } };
afterAll(() => rig.close());

function installPlugin(name, source) {
  const xdpchain = { name, core: '*', commands: { [name]: `The ${name} command` } };
  const manifest = { name: `xdpchain-plugin-${name}`, version: '1.0.0', type: 'module', xdpchain };
  rig.file(`plugins/${manifest.name}/package.json`, JSON.stringify(manifest));
  rig.file(`plugins/${manifest.name}/index.js`, source);
}

async function generate(name, ...args) {
  const { code, stdout, stderr } = await namespace.xdpchain(args, options);
  expect([code, stderr]).toEqual([0, expect.stringContaining('does not start')]);
  return rig.file(name, stdout);
}

beforeAll(() => {
  const flag = { flags: '--flavour <kind>', description: AWKWARD, choices: ['plain', '$(>expanded)'] };
  const commands = [
    { name: 'odd', summary: AWKWARD, subcommands: [{ name: 'taste', summary: AWKWARD, options: [flag] }] },
  ];
  const shape = 'package: new URL(import.meta.url), object: "x.o", options: { safeParse() {} }';
  installPlugin('odd', `export default { ${shape}, commands: ${JSON.stringify(commands)} };`);
  installPlugin('wrecked', 'throw new Error("it does not start");');
  rig.file('firm.o', '');
});

/** What is typed after `xdpchain`, and all that is offered for its last word. */
const COMPLETIONS = [
  ['sta', ['stats', 'status']],
  ['wre', ['wrecked']],
  ['map d', ['delete', 'dump']],
  ['load up', ['uplink0']],
  ['load -m skb uplink0 fir', ['firewall', 'firm.o']],
  ['load --engine f', ['fused']],
  ['--json unload --al', ['--all']],
  ['map dump --js', ['--json']],
  ['plugins in', ['init']],
  ['completions z', ['zsh']],
  ['odd taste --flavour p', ['plain']],
];

test('bash completes commands, flags, values, interfaces and plugins', async () => {
  const script = await generate('completions.bash', 'completions', 'bash');
  const driver = `source "$0"; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)); _xdpchain; printf '%s\\n' "\${COMPREPLY[@]}"`;
  for (const [typed, offered] of [...COMPLETIONS, ['load --mode = s', ['skb']], ['top -c ', []]]) {
    const { stdout, stderr } = await namespace.run(
      'bash',
      ['--norc', '-uc', driver, script, 'xdpchain', ...typed.split(' ')],
      options,
    );
    expect([stdout.split('\n').filter(Boolean).sort(), stderr], typed).toEqual([offered, '']);
  }
  expect(existsSync(join(rig.directory, 'expanded'))).toBe(false);
});

test.for(['fpath=(functions $fpath); compinit -uD', 'compinit -uD; source functions/_xdpchain'])(
  'zsh completes the same in a terminal, after %s',
  async (setUp, context) => {
    await generate('functions/_xdpchain', 'completions', 'zsh');
    rig.file('.zshrc', `autoload -U compinit; ${setUp.replace('(functions', '($PWD/functions')}; PS1='> '\n`);
    const tmux = (...args) =>
      execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(rig.directory, `tmux${setUp.length}`), ...args], {
        encoding: 'utf8',
      });
    const zsh = ['ip', 'netns', 'exec', namespace.name, 'env', `ZDOTDIR=${rig.directory}`, 'zsh', '-d'];
    tmux('new-session', '-d', '-x', '150', '-y', '30', '-c', rig.directory, ...zsh);
    context.onTestFinished(() => void tmux('kill-server'));
    const screen = () => tmux('capture-pane', '-p');
    await expect.poll(screen).toMatch(/^>/);
    for (const [typed, offered] of [...COMPLETIONS, ['odd taste --', ["it's"]]]) {
      tmux('send-keys', 'C-u', 'C-l', `xdpchain ${typed}`, 'C-d');
      for (const word of offered) await expect.poll(screen, { message: typed }).toContain(word);
      expect(screen()).not.toMatch(/_xdpchain|_arguments/);
    }
    expect(existsSync(join(rig.directory, 'expanded'))).toBe(false);
  },
);

test("the man page has no roff warnings, and a plugin's text stays text", async () => {
  const page = await generate('xdpchain.8', 'manual');
  const { stdout, stderr } = spawnSync('groff', ['-man', '-ww', '-Tutf8', '-P-cbou', '-rLL=200n', page], {
    encoding: 'utf8',
  });
  expect(stderr).toBe('');
  expect(stdout).toContain('xdpchain load [options] <ifname> [file-or-plugin...]');
  expect(stdout).toContain('--netns <name>');
  expect(stdout).toContain(AWKWARD.replaceAll('`', ''));
});

test('docs/commands.md is current; `npm run docs` writes it', async () => {
  const { stdout } = await namespace.xdpchain(['manual', '--format', 'markdown']);
  expect(readFileSync(new URL('../../../docs/commands.md', import.meta.url), 'utf8')).toBe(stdout);
});

test('another shell is bad usage', async () => {
  expect(await namespace.xdpchain(['completions', 'fish'])).toMatchObject({ code: 2, stdout: '' });
});
