/** Makes commander's parser and help from commands as data. */
import type { Command, CommandOption } from '@xdpchain/core';
import { InvalidArgumentError, Option, Command as Parser } from 'commander';
import { GLOBAL_OPTIONS } from './registry.js';

export interface Invocation {
  command: Command;
  args: Record<string, unknown>;
  options: Record<string, unknown>;
}

function convert({ choices, parse }: CommandOption, text: string): unknown {
  const chosen = choices ? choices.find((choice) => choice.toLowerCase() === text.trim().toLowerCase()) : text;
  if (chosen === undefined) throw new InvalidArgumentError(`Choose from ${choices?.join(', ')}.`);
  try {
    return parse ? parse(chosen) : chosen;
  } catch (error) {
    throw new InvalidArgumentError((error as Error).message);
  }
}

function addOption(parser: Parser, spec: CommandOption): void {
  const option = new Option(
    spec.flags,
    spec.choices ? `${spec.description} (${spec.choices.join(', ')})` : spec.description,
  );
  if (spec.default !== undefined) option.default(spec.default);
  if (option.required || option.optional) {
    option.argParser((text: string, previous: unknown) => {
      const earlier = Array.isArray(previous) && previous !== spec.default ? previous : [];
      return spec.repeatable ? [...earlier, convert(spec, text)] : convert(spec, text);
    });
  }
  parser.addOption(option.makeOptionMandatory(spec.required ?? false));
  for (const alias of spec.aliases ?? []) {
    const other = new Option(`${alias}${option.required ? ' <value>' : ''}`).hideHelp();
    parser.addOption(other).on(`option:${other.name()}`, (value) => {
      (parser as Parser & NodeJS.EventEmitter).emit(`option:${option.name()}`, value);
    });
  }
}

export function createParser(): Parser {
  return new Parser('xdpchain')
    .exitOverride()
    .enablePositionalOptions()
    .configureHelp({ sortOptions: false })
    .configureOutput({ outputError: () => {} });
}

export function addGlobalOptions(parser: Parser): void {
  const isTaken = ({ flags }: CommandOption) =>
    parser.options.some(({ long }) => long && flags.split(/[ ,]/).includes(long));
  for (const option of GLOBAL_OPTIONS.filter((spec) => !isTaken(spec))) addOption(parser, option);
}

/** `onParsed` hears which command the words chose. */
export function addCommand(parent: Parser, command: Command, onParsed: (invocation: Invocation) => void): void {
  const parser = parent.command(command.name).summary(command.summary);
  parser.description([command.summary, command.description].filter(Boolean).join('\n\n'));
  for (const subcommand of command.subcommands ?? []) addCommand(parser, subcommand, onParsed);
  if (!command.run) return;
  if (command.arguments) parser.arguments(command.arguments);
  for (const option of command.options ?? []) addOption(parser, option);
  addGlobalOptions(parser);
  parser.exitOverride((error) => {
    const isAboutArguments = ['commander.missingArgument', 'commander.excessArguments'].includes(error.code);
    if (isAboutArguments)
      error.message = `${error.message.replace(/\.$/, '')}. It takes: ${command.arguments ?? 'none'}`;
    throw error;
  });
  parser.action(() => {
    const args = Object.fromEntries(
      parser.registeredArguments.map((argument, at) => [argument.name(), parser.processedArgs[at]]),
    );
    onParsed({ command, args, options: parser.opts() });
  });
}
