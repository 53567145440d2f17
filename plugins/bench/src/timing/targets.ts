/** Loads what `bench run` and `bench compare` name into a sandbox. */
import { basename } from 'node:path';
import {
  type CommandContext,
  type MemberSpec,
  openSandbox,
  printable,
  readConfiguration,
  type Sandbox,
  type SandboxOptions,
} from '@xdpchain/core';
import type { Program } from '@xdpchain/core/bpf';
import { usage } from '../usage.js';

export interface Target extends AsyncDisposable {
  /** Its name in the results. */
  name: string;
  /** The whole chain under the target's name, and if it has several members, each as `<target>/<member>`. */
  programs: Map<string, Program>;
}

export const isConfiguration = (word: string): boolean => /\.(ya?ml|json)$/i.test(word);

export async function openTarget(context: CommandContext, words: string[]): Promise<Target> {
  const { members, counters, ...where } = await membersOf(context, words);
  const sandbox = await openSandbox({ ...context.chainOptions, ...where });
  const name = (context.options.name as string | undefined) ?? words.map((word) => basename(word)).join('+');
  const programs = new Map<string, Program>();
  const close = async (): Promise<void> => {
    for (const program of programs.values()) program.close();
    await sandbox.close();
  };
  try {
    await sandbox.change({ exactly: members, counters });
    programs.set(name, sandbox.openProgram());
    for (const [label, id] of labelMembers(sandbox)) programs.set(`${name}/${label}`, sandbox.openProgram(id));
    return { name, programs, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

function labelMembers(sandbox: Sandbox): [label: string, id: number][] {
  const { programs } = sandbox.status();
  if (programs.length < 2) return [];
  return programs.map(({ name, id }, position) => {
    const namesakes = programs.slice(0, position).filter((other) => other.name === name).length;
    return [namesakes ? `${name}#${namesakes + 1}` : name, id];
  });
}

async function membersOf(
  context: CommandContext,
  words: string[],
): Promise<{ members: MemberSpec[]; counters?: boolean } & SandboxOptions> {
  const { interface: asked, progName, section } = context.options as Record<string, string | undefined>;
  const set = context.options.set as string[] | undefined;
  const path = words.find(isConfiguration);
  if (path === undefined) {
    const members = await context.readMembers(words, { program: progName, section, set });
    return { members, interface: asked && context.namespace.interface(asked).name };
  }
  if (words.length > 1 || progName || section || set) {
    throw usage('A configuration names its own programs and options, so give it alone.');
  }
  const { interfaces, pluginPaths } = await readConfiguration(path, context.chainOptions);
  const chosen =
    asked === undefined && interfaces.length === 1 ? interfaces[0] : interfaces.find(({ name }) => name === asked);
  if (!chosen) {
    const names = interfaces.map(({ name }) => name).join(', ') || 'none';
    throw usage(printable(`Choose an interface of ${path} with --interface. It has: ${names}.`));
  }
  if (chosen.members.length === 0) throw usage(printable(`${path} lists no program for ${chosen.name}.`));
  // A configuration is often timed away from the host that it is for.
  const here = context.namespace.findInterface(chosen.name)?.name;
  return { members: chosen.members, counters: chosen.counters, pluginPaths, interface: here };
}
