import { XdpchainError } from './errors.js';
import { printable } from './printable.js';

export type OptionType = 'string' | 'number' | 'boolean' | 'function' | 'array' | 'object' | 'any';

const typeOf = (value: unknown): string => (Array.isArray(value) ? 'array' : value === null ? 'null' : typeof value);

/**
 * Fails with `USAGE` unless `given` is undefined, or an object with only these keys and types. A misspelt `dryRun` or
 * `ttl` must not pass for one that was left out. `owner` starts the message.
 */
export function checkOptions(owner: string, given: unknown, types: Record<string, OptionType>): void {
  if (given === undefined) return;
  const refuse = (problem: string) => new XdpchainError('USAGE', printable(`${owner}: ${problem}.`));
  const known = () => Object.keys(types).join(', ');
  if (typeOf(given) !== 'object') throw refuse(`expected an object with any of ${known()}; got ${typeOf(given)}`);
  for (const [key, value] of Object.entries(given as object)) {
    if (value === undefined) continue;
    if (!Object.hasOwn(types, key)) throw refuse(`unknown key "${key}". The keys are ${known()}`);
    if (![typeOf(value), 'any'].includes(types[key] as string))
      throw refuse(`${key} must be of type ${types[key]}, not ${typeOf(value)}`);
  }
}
