import { resolve } from 'node:path';
import type { core } from 'zod';
import { XdpchainError } from '../errors.js';
import { asNumber, asSwitch } from '../spelling.js';
import type { Plugin } from './contract.js';
import { originOf } from './resolve.js';

const MOST_ISSUES_SHOWN = 5;

// On the global object, because a plugin may have a copy of core of its own.
const PARSING = Symbol.for('xdpchain.parsingOptions');
const shared = globalThis as { [PARSING]?: { directory: string; files: Set<string> } };

/**
 * For an option that names a file: `z.string().transform(optionFile)`. It makes the path absolute, starting at the
 * configuration file, and tells `apply` and `serve` that the member depends on the file's contents.
 */
export function optionFile(path: string): string {
  const file = resolve(shared[PARSING]?.directory ?? '', path.trim());
  shared[PARSING]?.files.add(file);
  return file;
}

export class OptionsError extends XdpchainError {
  constructor(
    plugin: string,
    readonly issues: core.$ZodIssue[],
  ) {
    const describe = ({ path, message }: core.$ZodIssue) =>
      `${path.length > 0 ? `${path.map(String).join('.')}: ` : ''}${message}`;
    const more = issues.length > MOST_ISSUES_SHOWN ? ` (and ${issues.length - MOST_ISSUES_SHOWN} more)` : '';
    super(
      'OPTIONS_INVALID',
      `Invalid options for ${plugin}: ${issues.slice(0, MOST_ISSUES_SHOWN).map(describe).join('; ')}${more}`,
    );
  }
}

/** A copy of `value` with a number or a switch at `path`, if the schema wants one there and its text spells one. */
function respell(value: unknown, issue: core.$ZodIssue, [step, ...rest]: PropertyKey[]): unknown {
  if (issue.code !== 'invalid_type') return value;
  if (typeof value === 'string') {
    return issue.expected === 'number' ? asNumber(value) : issue.expected === 'boolean' ? asSwitch(value) : value;
  }
  if (step === undefined || typeof value !== 'object' || value === null) return value;
  const before = (value as Record<PropertyKey, unknown>)[step];
  const after = respell(before, issue, rest);
  if (after === before) return value;
  return Array.isArray(value) ? value.with(step as number, after) : { ...value, [step]: after };
}

/** Gives the options as they will be stored, and the files that they name. */
export function parseOptions(plugin: Plugin, given: unknown, directory = ''): { options: unknown; files: string[] } {
  const files = new Set<string>();
  shared[PARSING] = { directory, files };
  try {
    let result = plugin.options.safeParse(given ?? {});
    const respelled = result.error?.issues.reduce<unknown>(
      (options, issue) => respell(options, issue, issue.path),
      given,
    );
    if (!result.success && respelled !== given) result = plugin.options.safeParse(respelled);
    if (!result.success) throw new OptionsError(originOf(plugin).name, result.error.issues);
    return { options: JSON.parse(JSON.stringify(result.data ?? null)), files: [...files] };
  } finally {
    shared[PARSING] = undefined;
  }
}
