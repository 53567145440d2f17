import {
  ACTIONS,
  type Action,
  type Command,
  type EngineChoice,
  type LibxdpVersion,
  type MemberSpec,
  type Mode,
  XdpchainError,
} from '@xdpchain/core';
import { ENGINES, MAX_PRIORITY, MODES, type PluginEdit } from '@xdpchain/core/internal';
import { warnIfServed } from '../served.js';
import { FOR_OBJECTS, namesPlugin, refuseFlags } from '../subject.js';
import { parseAssignments, wholeNumber } from '../values.js';

interface LoadOptions {
  mode?: Mode;
  pinPath?: string;
  section?: string;
  progName?: string;
  prio?: number;
  actions?: Action[][];
  engine?: EngineChoice;
  libxdpVersion?: LibxdpVersion;
  name?: string;
  set?: string[];
  mapSize?: [map: string, entries: number][];
  replace?: boolean;
  force?: boolean;
}

const OBJECT_FLAGS = ['pinPath', 'section', 'progName', 'mapSize'];
const MEMBER_FLAGS = [...OBJECT_FLAGS, 'prio', 'actions', 'name', 'set', 'replace'];

function parseActions(text: string): Action[] {
  return (text.match(/[^\s,]+/g) ?? []).map((word) => {
    const action = ACTIONS.find((name) => [name, name.slice('XDP_'.length)].includes(word.toUpperCase()));
    if (action) return action;
    throw new Error(`Choose from ${ACTIONS.join(', ')}.`);
  });
}

function parseMapSize(text: string): [string, number] {
  const [, map, entries] = /^([^=]+)=(.*)$/.exec(text) ?? [];
  if (map === undefined || entries === undefined) throw new Error('Give it as MAP=ENTRIES.');
  return [map.trim(), wholeNumber(1, 2 ** 32 - 1)(entries)];
}

export default {
  name: 'load',
  summary: "Add XDP objects or plugins to an interface's chain",
  description:
    'All are added in one step, or none is. The options apply to each of them. The chain outlives the command.',
  arguments: '<ifname> [file-or-plugin...]',
  options: [
    { flags: '-m, --mode <mode>', description: "the running chain's, or else native", choices: MODES },
    { flags: '-p, --pin-path <folder>', description: 'where maps that ask for pinning by name are pinned or reused' },
    { flags: '-s, --section <section>', description: 'the ELF section of the program to load' },
    { flags: '-n, --prog-name <function>', description: "the function to load; the object's first unless set" },
    {
      flags: '-P, --prio <number>',
      aliases: ['--priority'],
      description: "lower runs first; 0 or none keeps the program's own",
      parse: wholeNumber(0, MAX_PRIORITY),
    },
    {
      flags: '-A, --actions <list>',
      description: 'verdicts that go on down the chain, such as XDP_PASS,XDP_DROP',
      parse: parseActions,
      repeatable: true,
    },
    {
      flags: '--engine <engine>',
      description: 'how members are joined; with no file, moves the running chain',
      choices: ENGINES,
    },
    {
      flags: '--libxdp-version <version>',
      description: "of a new libxdp dispatcher, 2 or 3; the installed libxdp's unless set",
      parse: wholeNumber(2, 3),
    },
    { flags: '--name <name>', description: "the member's name; the function's or plugin's unless set" },
    {
      flags: '--set <key=value>',
      description: "a plugin's option or an object's global variable, in YAML",
      repeatable: true,
    },
    {
      flags: '--map-size <map=entries>',
      description: "the size of an object's map",
      parse: parseMapSize,
      repeatable: true,
    },
    { flags: '--replace', description: 'swap the member of the same name, and keep its maps and settings' },
    { flags: '--force', description: "displace a foreign program, switch modes, and skip plugins' hooks" },
  ],
  async run(context) {
    const { args, options, openChain, chainOptions, log, report } = context;
    const { mode, engine, force, pinPath, section, progName: program, prio, set, ...flags } = options as LoadOptions;
    if (section !== undefined && program !== undefined)
      throw new XdpchainError('USAGE', 'Give --section or --prog-name, not both.');
    const settings = {
      name: flags.name,
      priority: prio || undefined,
      actions: flags.actions?.flat(),
      replace: flags.replace,
    };
    const words = (args['file-or-plugin'] ?? []) as string[];
    if (words.length === 0 && engine === undefined)
      throw new XdpchainError('USAGE', 'Name an object file or a plugin to load.');
    if (words.length === 0) refuseFlags(options, MEMBER_FLAGS, 'needs an object file or a plugin to load');
    if (engine !== 'libxdp') refuseFlags(options, ['libxdpVersion'], 'needs --engine libxdp');
    const configuration = words.find((word) => /\.(ya?ml|json)$/i.test(word));
    if (configuration) throw new XdpchainError('USAGE', `To load a configuration: xdpchain apply ${configuration}`);
    const assign = await parseAssignments(set ?? []);
    const mapSizes = flags.mapSize && Object.fromEntries(flags.mapSize);
    const add = words.map((word): MemberSpec | PluginEdit =>
      namesPlugin(word, chainOptions.pluginPaths)
        ? { ...settings, plugin: word, editOptions: assign }
        : { ...settings, object: word, pinPath, section, program, constants: set && assign({}), mapSizes },
    );
    if (add.every((member) => 'plugin' in member)) refuseFlags(options, OBJECT_FLAGS, FOR_OBJECTS);
    const chain = await openChain(args.ifname as string, { mode, engine, libxdpVersion: flags.libxdpVersion });
    if (words.length === 0 && chain.status().id === null)
      throw new XdpchainError('NO_PROGRAM', `No XDP program loaded on ${chain.interface}`);
    const { members } = await chain.change({ add, force });
    // A script that does this means it.
    const kept = process.stderr.isTTY ? members.flatMap(({ name, change }) => (change === 'keep' ? name : [])) : [];
    for (const { name } of members.filter(({ name, change }) => change === 'add' && kept.includes(name))) {
      log.warn(`${chain.interface} now runs ${name} more than once. To swap a member instead, use --replace.`);
    }
    warnIfServed(context, chain.interface);
    report({ interfaces: [chain.status()] }, () => '');
  },
} satisfies Command;
