/** Values as they are typed on a command line. */
import { XdpchainError } from '@xdpchain/core';

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = /^\s*\d+\s*$/.test(text) ? Number(text) : Number.NaN;
    if (value >= least && value <= most) return value;
    throw new Error(`Give a whole number from ${least} to ${most}.`);
  };
}

/** Reads YAML, and so JSON. An integer too large for a number is a bigint. */
export async function parseValue(text: string): Promise<unknown> {
  const { parse } = await import('yaml');
  const shrink = (_: unknown, value: unknown) =>
    typeof value === 'bigint' && Number.isSafeInteger(Number(value)) ? Number(value) : value;
  try {
    return parse(text, shrink, { intAsBigInt: true, logLevel: 'error', prettyErrors: false });
  } catch (cause) {
    // Only what looks like a list or a mapping has to be one: "::1" and "@file" are plain text.
    if (!/^\s*[[{"']/.test(text)) return text;
    throw new XdpchainError('USAGE', `${text} is not valid YAML or JSON: ${(cause as Error).message}.`, { cause });
  }
}

/** "2001:db8::" would read as a mapping with one key. */
export const parseScalarOrFlow = (text: string): unknown =>
  /^\s*[[{"']|^[^:]*$/.test(text) ? parseValue(text) : text.trim();

const MOST_KEY_PARTS = 16;

/** Sets each `a.b.0.c=value` in a copy of `base`. */
export async function parseAssignments(assignments: string[]): Promise<(base: unknown) => Record<string, unknown>> {
  const parsed: [string[], unknown][] = [];
  for (const assignment of assignments) {
    const [, key, text] = /^([^=]+)=(.*)$/s.exec(assignment) ?? [];
    const path = key
      ?.trim()
      .replace(/\[(\d+)\]/g, '.$1')
      .split('.') ?? [''];
    if (
      text === undefined ||
      path.length > MOST_KEY_PARTS ||
      path.some((part) => part === '' || part === '__proto__')
    ) {
      throw new XdpchainError(
        'USAGE',
        `--set takes key=value, with at most ${MOST_KEY_PARTS} dotted parts in the key; not "${assignment}".`,
      );
    }
    if (parsed.some(([earlier]) => earlier.join('.') === path.join('.')))
      throw new XdpchainError('USAGE', `--set gives ${key} twice. For a list: --set '${key}=[first, second]'`);
    parsed.push([path, await parseScalarOrFlow(text)]);
  }
  const assign = (target: unknown, [key, ...deeper]: string[], value: unknown): unknown => {
    if (key === undefined) return value;
    const fresh = /^\d+$/.test(key) ? [] : {};
    const container = (typeof target === 'object' && target !== null ? target : fresh) as Record<string, unknown>;
    if (Array.isArray(container) && !(/^\d+$/.test(key) && Number(key) <= container.length)) {
      throw new XdpchainError('USAGE', `--set: "${key}" is no index of a list with ${container.length} items.`);
    }
    container[key] = assign(Object.hasOwn(container, key) ? container[key] : undefined, deeper, value);
    return container;
  };
  return (base) =>
    parsed.reduce(
      (options, [path, value]) => assign(options, path, value),
      structuredClone(base ?? {}) as unknown,
    ) as never;
}
