import { createRequire } from 'node:module';
import { XdpchainError } from '@xdpchain/core';
import { libbpfVersion } from '@xdpchain/core/internal';
import { CommanderError } from 'commander';
import { watchOutput } from './output.js';
import { addCommand, addGlobalOptions, createParser, type Invocation } from './parser.js';
import { coreCommands, loadCommand, pluginCommands } from './registry.js';
import { runCommand } from './run.js';

const TAKE_VALUES = ['--netns', '--plugin-path'];
const SWITCHES = /^(--json|--verbose|-v+|--(netns|plugin-path)=.*)$/;

/** Global options may stand anywhere, but only the last command knows them. They are moved behind its name. */
function separateGlobals(words: string[]): { globals: string[]; rest: string[] } {
  const globals: string[] = [];
  const rest = [...words];
  for (let at = 0; at < 2; at++) {
    while (TAKE_VALUES.includes(rest[at] ?? '') || SWITCHES.test(rest[at] ?? '')) {
      globals.push(...rest.splice(at, TAKE_VALUES.includes(rest[at] ?? '') ? 2 : 1));
    }
  }
  return { globals, rest };
}

function pluginPathsIn(words: string[]): string[] {
  return words.flatMap((word, at) =>
    word === '--plugin-path' ? words.slice(at + 1, at + 2) : (/^--plugin-path=(.+)/.exec(word)?.[1] ?? []),
  );
}

async function parse(words: string[]): Promise<Invocation | undefined> {
  const { globals, rest } = separateGlobals(words);
  const pluginPaths = pluginPathsIn(words);
  const parser = createParser().description('Runs many XDP programs on one interface, fused into one.');
  let invocation: Invocation | undefined;
  const add = (command: Parameters<typeof addCommand>[1]) =>
    addCommand(parser, command, (parsed) => {
      invocation = parsed;
    });

  const command = await loadCommand((rest[0] === 'help' ? rest[1] : rest[0]) ?? '', pluginPaths);
  if (command) add(command);
  else {
    for (const listed of [...(await coreCommands()), ...pluginCommands(pluginPaths)]) add(listed);
    addGlobalOptions(parser.option('-V, --version', 'print the version'));
  }
  const end = rest.includes('--') ? rest.indexOf('--') : rest.length;
  const isComplete = command && (command.run || rest.length > 1);
  parser.parse(isComplete ? rest.toSpliced(end, 0, ...globals) : rest, { from: 'user' });
  return invocation;
}

function versionLine(): string {
  const { version } = createRequire(import.meta.url)('../package.json');
  return `xdpchain version ${version} using libbpf version ${libbpfVersion}\n`;
}

/** Runs a command line and gives the exit code. */
export async function main(words: string[]): Promise<number> {
  watchOutput();
  if (
    words.slice(0, words.includes('--') ? words.indexOf('--') : undefined).includes('--version') ||
    words[0] === '-V'
  ) {
    process.stdout.write(versionLine());
    return 0;
  }
  try {
    const invocation = await parse(words);
    return invocation ? await runCommand(invocation) : 0;
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error;
    if (error.exitCode === 0) return 0;
    // With no command given, the help has been printed on stderr.
    if (error.code === 'commander.help') return 2;
    const problem = error.message
      .replace(/^error: (.)/, (_, first: string) => first.toUpperCase())
      .replaceAll('\n', ' ');
    throw new XdpchainError('USAGE', `${problem}${/[.)]$/.test(problem) ? '' : '.'} See --help.`);
  }
}
