/** The commands as one tree, from which completions, the man page and the Markdown reference are written. */
import type { Command, CommandOption } from '@xdpchain/core';

/** What a shell offers for a value: things of the system, or fixed words. */
export type Source = 'interface' | 'namespace' | 'file' | 'directory' | 'program' | 'nothing' | readonly string[];

export interface Flag {
  /** As in help: `-c, --count <n>`. */
  usage: string;
  spellings: string[];
  description: string;
  repeatable: boolean;
  value?: { name: string; source: Source };
}

export interface Positional {
  name: string;
  variadic: boolean;
  source: Source;
}

export interface Topic {
  /** The words after `xdpchain`; none for the top. */
  path: string[];
  name: string;
  usage: string;
  summary: string;
  paragraphs: string[];
  flags: Flag[];
  positionals: Positional[];
  children: Topic[];
}

export interface Outline {
  version: string;
  top: Topic;
  /** Every command takes these. */
  commonFlags: Flag[];
  /** The short names that `load` takes. */
  plugins: string[];
}

const SOURCES: [RegExp, Source][] = [
  [/^(ifname|interface|dev)/, 'interface'],
  [/^netns$/, 'namespace'],
  [/^(dir|folder|pin-path|plugin-path)/, 'directory'],
  [/plugin/, 'program'],
  [/file|config|capture|path|object/, 'file'],
];

function sourceOf(...hints: string[]): Source {
  for (const hint of hints) {
    const source = SOURCES.find(([pattern]) => pattern.test(hint.toLowerCase()))?.[1];
    if (source) return source;
    if (/^\w+(\|\w+)+$/.test(hint)) return hint.split('|');
  }
  return 'nothing';
}

function toFlag({ flags, description, choices, required, repeatable = false, default: initial }: CommandOption): Flag {
  const [, names = '', value] = /^([^<[]*)(?:[<[](.*)[>\]])?/.exec(flags) ?? [];
  const spellings = names.split(/[\s,|]+/).filter(Boolean);
  const notes = [
    choices && `one of: ${choices.join(', ')}`,
    ['string', 'number'].includes(typeof initial) && `default: ${initial}`,
    required && 'required',
    repeatable && 'repeatable',
  ].filter(Boolean);
  const longName = spellings.at(-1)?.replace(/^-+/, '') ?? '';
  return {
    usage: flags,
    spellings,
    description: notes.length > 0 ? `${description} (${notes.join('; ')})` : description,
    repeatable,
    value: value === undefined ? undefined : { name: value, source: choices ?? sourceOf(longName, value) },
  };
}

function toTopic(command: Command, path: string[]): Topic {
  const { name, summary, description = '', arguments: words = '', options = [], subcommands = [] } = command;
  const subcommand = subcommands.length > 0 && (command.run ? '[command]' : '<command>');
  return {
    path,
    name,
    usage: ['xdpchain', ...path, options.length > 0 && '[options]', words, subcommand].filter(Boolean).join(' '),
    summary,
    paragraphs: description.split(/\n{2,}/).filter((paragraph) => paragraph.trim()),
    flags: options.map(toFlag),
    positionals: [...words.matchAll(/[<[](.*?)(\.\.\.)?[>\]]/g)].map(([, word = '', dots]) => ({
      name: word,
      variadic: dots !== undefined,
      source: sourceOf(word),
    })),
    children: subcommands.map((child) => toTopic(child, [...path, child.name])),
  };
}

/** `program` is `xdpchain` itself: its options are the common ones, and its subcommands are all the commands. */
export function outline(program: Command, version: string, plugins: string[]): Outline {
  const help = { flags: '-h, --help', description: "show the command's help" };
  const commonFlags = [...(program.options ?? []), help].map(toFlag);
  return { version, top: toTopic({ ...program, options: [] }, []), commonFlags, plugins };
}

/** A topic, then all below it, depth first. */
export const flatten = (topic: Topic): Topic[] => [topic, ...topic.children.flatMap(flatten)];

/** An indented paragraph is an example, whose lines stay as they are. */
export const isVerbatim = (paragraph: string): boolean => /^ {2}/m.test(paragraph);

/** One word to a POSIX shell, whatever it holds. */
export const shellWord = (text: string): string =>
  /^[\w./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
