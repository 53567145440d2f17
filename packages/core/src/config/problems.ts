import { XdpchainError } from '../errors.js';
import { printable } from '../text.js';

const SHOWN_PROBLEMS = 20;
const SHOWN_CHARACTERS = 400;

/** The keys and indexes that lead from the top of a file to a value. */
export type KeyPath = readonly PropertyKey[];

export interface Problem {
  readonly file: string;
  readonly line: number;
  readonly column: number;
  /** Such as `interfaces.eth0.programs[1].priority`; empty for the file as a whole. */
  readonly key: string;
  readonly message: string;
}

export function formatKey(path: KeyPath): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`));
  return steps.join('').replace(/^\./, '');
}

const shortened = (text: string): string =>
  printable(text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS)}...` : text);

export function formatPlace({ file, line, column, key }: Omit<Problem, 'message'>): string {
  return `${printable(file)}:${line}:${column}${key ? `: ${shortened(key)}` : ''}`;
}

/** Everything that is wrong with a configuration, one problem to a line, in the order of the file. */
export class ConfigurationError extends XdpchainError {
  readonly problems: readonly Problem[];

  /** `files` are those that the configuration names, as far as it could be read: one of them may be the cure. */
  constructor(
    problems: readonly Problem[],
    readonly files: readonly string[] = [],
  ) {
    const sorted = problems.toSorted((a, b) => a.line - b.line || a.column - b.column);
    const lines = sorted.slice(0, SHOWN_PROBLEMS).map((each) => `${formatPlace(each)}: ${shortened(each.message)}`);
    if (sorted.length > SHOWN_PROBLEMS) lines.push(`... and ${sorted.length - SHOWN_PROBLEMS} more problems`);
    super('CONFIG_INVALID', lines.join('\n'));
    this.problems = sorted;
  }
}
