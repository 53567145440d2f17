/** Cloud providers' documents, and JSON lines. */
import { parseRange } from '../address.js';
import { type Collector, lineAt } from './collector.js';

const MAX_NESTING = 32;
/** A parsed document takes many times the memory of its text. */
const MAX_DOCUMENT_MEBIBYTES = 64;
const ADDRESS_KEYS = new Set([
  ...['cidr', 'cidrs', 'ip_prefix', 'ipv6_prefix', 'ipv4prefix', 'ipv6prefix', 'prefixes', 'addressprefixes'],
  ...['addresses', 'ipv6_addresses', 'ipv4_cidrs', 'ipv6_cidrs'],
]);

export function tryJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** Returns how many entries it met, good or bad. `lineOf` locates a bad one. */
function collect(root: unknown, collector: Collector, lineOf: (json: string) => number): number {
  let met = 0;
  const visit = (value: unknown, isEntry: boolean, depth: number): void => {
    if (depth > MAX_NESTING) collector.fail(`the JSON is nested deeper than the limit of ${MAX_NESTING} levels.`);
    if (Array.isArray(value)) {
      for (const item of value) visit(item, isEntry, depth + 1);
    } else if (typeof value === 'object') {
      for (const [key, item] of Object.entries(value ?? {}))
        visit(item, ADDRESS_KEYS.has(key.toLowerCase()), depth + 1);
    } else if (isEntry) {
      met++;
      collector.add(parseRange(String(value)), String(value), () => lineOf(JSON.stringify(value)));
    }
  };
  visit(root, true, 0);
  return met;
}

export function parseJsonLine(record: unknown, text: string, line: number, collector: Collector): void {
  const type = (record as { type?: unknown } | null)?.type;
  const isMetadata = typeof type === 'string' && type.toLowerCase() === 'metadata';
  if (!isMetadata && collect(record, collector, () => line) === 0) collector.add(undefined, text, line);
}

export function parseJsonDocument(text: string, collector: Collector): void {
  if (text.length > MAX_DOCUMENT_MEBIBYTES << 20) {
    collector.fail(`a JSON document may have at most ${MAX_DOCUMENT_MEBIBYTES} MiB. Use one entry a line.`);
  }
  let document: unknown;
  try {
    document = JSON.parse(text.trim());
  } catch (error) {
    const position = /position (\d+)/.exec(String(error))?.[1];
    const line = position === undefined ? undefined : lineAt(text, Number(position) + text.search(/\S/));
    collector.fail('the JSON is broken or cut short. Download it again.', line);
  }
  collect(document, collector, (json) => lineAt(text, text.indexOf(json)));
}
