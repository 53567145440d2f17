import { existsSync } from 'node:fs';
import { isAbsolute, relative } from 'node:path';
import { type Command, formatTable, printable } from '@xdpchain/core';
import { coreVersion, discoverPlugins, incompatibility, type PluginPackage } from '@xdpchain/core/internal';
import { shellWord } from '../reference/outline.js';
import { coreCommands } from '../registry.js';
import { scaffoldPlugin } from '../scaffold.js';

interface Listed extends Record<'name' | 'version' | 'core' | 'description' | 'problem', string | null> {
  package: string;
  directory: string;
  commands: string[];
  state: 'ok' | 'incompatible' | 'broken';
}

const OFFICIAL_NAMES = ['firewall', 'logger', 'balancer', 'bench', 'monitor'];

function examine(found: PluginPackage): Listed {
  const { entry, commands, ...declared } = found;
  const listed = { ...declared, commands: Object.keys(commands) };
  const mismatch = incompatibility(found);
  if (mismatch) return { ...listed, state: 'incompatible', problem: mismatch };
  if (existsSync(entry)) return { ...listed, state: 'ok', problem: null };
  return { ...listed, state: 'broken', problem: `Plugin ${found.name} has no ${entry}. Build or reinstall it.` };
}

function list(pluginPaths: string[]): Listed[] {
  const { plugins, broken } = discoverPlugins(pluginPaths);
  const unknown = { name: null, version: null, core: null, description: null, commands: [] };
  return [
    ...plugins.map(examine).sort((a, b) => String(a.name).localeCompare(String(b.name), 'en')),
    ...broken.map((found): Listed => ({ ...unknown, ...found, state: 'broken' })),
  ];
}

function describe(plugins: Listed[]): string {
  if (plugins.length === 0)
    return 'No plugin is installed. Install one beside xdpchain: @xdpchain/plugin-firewall, say.';
  const rows = plugins.map(({ name, version, core, state, package: packageName, commands }) =>
    [name, version, core, state, packageName, commands.join(', ')].map((cell) => cell || '-'),
  );
  const problems = plugins.flatMap(({ problem }) => (problem ? [printable(problem)] : []));
  const table = formatTable(['Name', 'Version', 'Core', 'State', 'Package', 'Commands'], rows);
  return problems.length > 0 ? `${table}\n\n${problems.join('\n')}` : table;
}

const init: Command = {
  name: 'init',
  summary: 'Write a new plugin, with its build and its test',
  description:
    'The plugin drops UDP packets to one port, and is yours to change. No file is overwritten. Run from a checkout ' +
    "or from the xdpchain package, it builds against that installation's own core and testing packages.",
  arguments: '<dir>',
  options: [
    { flags: '--name <name>', description: "the plugin's short name; the folder's unless set" },
    { flags: '--published', description: "build against the registry's packages, not this installation's" },
  ],
  async run({ args, options, report }) {
    const commands = await coreCommands();
    const made = scaffoldPlugin({
      directory: String(args.dir),
      name: options.name as string | undefined,
      taken: ['help', ...OFFICIAL_NAMES, ...commands.map(({ name }) => name)],
      published: options.published === true,
    });
    const near = relative('.', made.directory);
    const path = printable(shellWord(isAbsolute(String(args.dir)) ? made.directory : `./${near}`));
    report(made, () =>
      [
        `Wrote ${made.package}. Next, as root:`,
        `cd ${path}`,
        'npm install',
        'npm test',
        'xdpchain load <ifname> ./',
      ].join('\n  '),
    );
  },
};

export default {
  name: 'plugins',
  summary: 'List the installed plugins, or write a new one',
  description: "It reads each package.json and runs no plugin's code, so it needs no privileges.",
  subcommands: [init],
  async run({ chainOptions, report }) {
    const plugins = list(chainOptions.pluginPaths ?? []);
    report({ core: coreVersion(), plugins }, () => describe(plugins));
  },
} satisfies Command;
