/** One line of a list, in any of the forms that have an entry on each. */
import { maskLength, parseAddress, parseRange, type Range, rangeBetween } from '../address.js';

const COMMENT = /[#;]|(?:^|\s)\/\//;
const P2P_RANGE = /^\s*\d+\.[\d.]+\s*-\s*\d+\.[\d.]+$/;
const RESEMBLES_ADDRESS = /^\d+\.\d*\.[\d./]*$|^[\da-f]*:[\da-f]*:[\da-f:./]*$/i;
const SCORE = /^[-+]?\d+(\.\d+)?$/;
const ADDRESS_COLUMN =
  /^(start|((src|dst|source|start|first)[ _-]?)?(ip|ip[ _-]?(address|prefix|range)|address|cidr|prefix|network|subnet))$/i;
const END_COLUMN = /^(end|(end|last)[ _-]?(ip|ip[ _-]?address|address))$/i;
const SEMICOLON_RANGE = /^"?[\da-f.:]+"?;"?([\da-f.:]+)"?(;|$)/i;

/** A spreadsheet's empty row counts as one. */
export function isComment(line: string): boolean {
  return line[0] === '#' || line[0] === ';' || line.startsWith('//') || /^[,\s]*$/.test(line);
}

function withoutComment(line: string): string {
  const comment = line.search(COMMENT);
  return comment < 0 ? line : line.slice(0, comment).trimEnd();
}

function splitColumns(line: string): string[] {
  const separator = /[\t,;]/.exec(line.replace(/"[^"]*"/g, ''))?.[0] ?? ',';
  const columns = [''];
  // The odd pieces are inside quotes, where a separator is text.
  for (const [index, piece] of line.split('"').entries()) {
    const [rest = '', ...more] = index % 2 ? [piece] : piece.split(separator);
    columns.push(`${columns.pop()}${rest}`, ...more);
  }
  return columns.map((column) => column.trim());
}

/** The columns that hold a table's addresses: from `first` up to, but not including, `end`. */
export interface Table {
  first: number;
  end?: number;
}

export const NO_HEADER: Table = { first: 0 };

/** Undefined if the line is not the header of a table. */
export function readHeader(line: string): Table | undefined {
  const columns = splitColumns(line);
  const named = columns.findIndex((column) => ADDRESS_COLUMN.test(column));
  if (columns.some((column) => /^\d|\d\.\d|[:{<]/.test(column))) return undefined;
  const start = named >= 0 ? named : columns.length > 1 ? 0 : undefined;
  const end = columns.findIndex((column) => END_COLUMN.test(column));
  // A range's end is read from the column after its start. Elsewhere, each range would shrink to one address.
  if (start === undefined || (end >= 0 && end !== start + 1)) return undefined;
  // `src_ip,dst_ip` is not a range.
  return { first: start, end: ADDRESS_COLUMN.test(columns[start + 1] ?? '') ? start + 1 : undefined };
}

/** A start and an end, an address and a mask, or one entry. Further columns are notes. */
function parseColumns([first = '', second = '', third = '']: string[]): Range | undefined {
  if (!RESEMBLES_ADDRESS.test(second)) return parseRange(first);
  // Three addresses in a row are a list on one line, and the first two must not be taken for a range.
  if (parseRange(third)) return undefined;
  const start = parseAddress(first);
  const isMask = start && start.first < 0xe000_0000n && second.startsWith('255.') && maskLength(second) !== undefined;
  return isMask ? parseRange(`${first}/${second}`) : rangeBetween(start, parseAddress(second));
}

function parseSpaced(text: string): Range | undefined {
  const [first = '', ...rest] = text.split(/\s+/);
  if (first.toLowerCase() === 'add') {
    // An ipset entry with `nomatch` is an exception to the set: the opposite of a member.
    return rest.includes('nomatch') ? undefined : parseRange(rest[1] ?? '');
  }
  if (rest.length > 0 && rest.every((word) => SCORE.test(word))) return parseRange(first);
  // Two bare addresses may be two entries or a range; only a mask or a prefix length after them settles it.
  const [second = '', third = ''] = rest;
  const isSettled = rest.length === 1 ? second.startsWith('255.') : SCORE.test(third);
  return isSettled && parseAddress(second) ? parseColumns([first, second]) : undefined;
}

function parseP2p(line: string): Range | undefined {
  const colon = line.lastIndexOf(':');
  const range = line.slice(colon + 1);
  return colon >= 0 && P2P_RANGE.test(range) ? parseRange(range) : undefined;
}

export function parseLine(line: string, { first, end }: Table): Range | undefined {
  const isSemicolonRange = first === 0 && !end && RESEMBLES_ADDRESS.test(SEMICOLON_RANGE.exec(line)?.[1] ?? '');
  if (isSemicolonRange) return parseColumns(splitColumns(line));
  const text = withoutComment(line);
  // A P2P name may hold commas, comment marks and addresses, so that form goes before all but a bare entry.
  const entry = parseRange(text) ?? parseP2p(line) ?? parseP2p(text);
  if (entry) return entry;
  if (first > 0 || end) return parseColumns(splitColumns(line).slice(first, end));
  return (/[,\t"]/.test(text) ? parseColumns(splitColumns(text)) : undefined) ?? parseSpaced(text);
}
