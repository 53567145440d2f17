/** Tells a list's form from its content, and reads it. */
import { parseRange } from '../address.js';
import { Collector, type ParsedList, type ParseOptions } from './collector.js';
import { parseJsonDocument, parseJsonLine, tryJson } from './parse-json.js';
import { isComment, NO_HEADER, parseLine, readHeader, type Table } from './parse-line.js';
import { isNftables, parseNftables } from './parse-nftables.js';

const LONGEST_LINE = 4096;
const LINES_BETWEEN_REPORTS = 65536;
const IPSET_STATEMENT = /^(create\s+\S+\s+\w+:[a-z]|(flush|destroy|swap)(\s+[^\s:]+){1,2}$)/i;
const [DOT, SLASH, ZERO] = [46, 47, 48];

/** Adds a bare IPv4 address or prefix, the bulk of big lists, without making a string. Returns false for other text. */
function addPlainIpv4(text: string, start: number, end: number, collector: Collector): boolean {
  let [address, number, digits, parts] = [0, 0, 0, 0];
  for (let at = start; at < end; at++) {
    const code = text.charCodeAt(at);
    if (code >= ZERO && code <= ZERO + 9) {
      number = number * 10 + code - ZERO;
      if (++digits > 3) return false;
      continue;
    }
    if (code !== (parts < 3 ? DOT : SLASH) || ++parts > 4 || digits === 0 || number > 255) return false;
    address = (address << 8) | number;
    number = digits = 0;
  }
  if (parts < 3 || digits === 0 || number > (parts === 3 ? 255 : 32)) return false;
  if (parts === 3) address = (address << 8) | number;
  const hostBits = parts === 3 || number === 32 ? 0 : -1 >>> number;
  collector.addIpv4(address & ~hostBits, address | hostBits);
  return true;
}

function lineEnd(text: string, start: number): number {
  const end = text.indexOf('\n', start);
  return end < 0 ? text.length : end;
}

function parseLines(text: string, headerAt: number, table: Table, collector: Collector): void {
  for (let start = 0, end = 0, number = 1; start < text.length; start = end + 1, number++) {
    end = lineEnd(text, start);
    if (number % LINES_BETWEEN_REPORTS === 0) collector.options.onProgress?.(start / text.length);
    if (start === headerAt || addPlainIpv4(text, start, end, collector)) continue;
    const line = text.slice(start, end).trim();
    const startsWithEmptyCell = table.first > 0 && line[0] === ';' && parseLine(line.slice(0, LONGEST_LINE), table);
    if (isComment(line) && !startsWithEmptyCell) continue;
    if (line.length > LONGEST_LINE) {
      collector.add(undefined, line, number);
      continue;
    }
    const record = line[0] === '{' ? tryJson(line) : undefined;
    if (record !== undefined) parseJsonLine(record, line, number, collector);
    else if (!IPSET_STATEMENT.test(line)) collector.add(parseLine(line, table), line, number);
  }
}

/** The first line from `from` on that isn't a comment. */
function nextLine(text: string, from: number): { start: number; end: number; line: string } {
  for (let start = from, end = 0; start < text.length; start = end + 1) {
    end = lineEnd(text, start);
    const line = text.slice(start, end).trim();
    if (!isComment(line)) return { start, end, line };
  }
  return { start: text.length, end: text.length, line: '' };
}

/** A download that stops inside `/24` leaves `/2`, which would block a quarter of the Internet. */
function checkLastLine(text: string, collector: Collector): void {
  const start = text.lastIndexOf('\n') + 1;
  const [prefix, address] = /^([\da-f.:]{2,45})\/\d$/i.exec(text.slice(start, start + 64)) ?? [];
  const range = start > 0 && prefix ? parseRange(prefix) : undefined;
  if (range && range.first !== parseRange(address ?? '')?.first) {
    collector.fail(`its last line, "${prefix}", looks cut short. Download it again, or end the line.`);
  }
}

/** `name` is what messages call the text. */
export function parseList(text: string, name: string, options: ParseOptions = {}): ParsedList {
  const collector = new Collector(name, options);
  const { start, end, line: wholeLine } = nextLine(text, 0);
  const line = wholeLine.slice(0, LONGEST_LINE);
  const isEntry = !/["{]/.test(line) && parseLine(line, NO_HEADER) !== undefined;
  const isJsonLines = line[0] === '{' && line.endsWith('}') && nextLine(text, end).line !== '';
  if (!isEntry && line[0] === '<') {
    collector.fail('this is a web page, not an address list. Check the download.');
  } else if (!isEntry && !isJsonLines && /^(\{|\[\s*($|[[\]{"]))/.test(line)) {
    parseJsonDocument(text.slice(0, start).replace(/.+/g, '') + text.slice(start), collector);
  } else if (isNftables(line, text)) {
    parseNftables(text, collector);
  } else {
    const table = isEntry ? undefined : readHeader(line);
    checkLastLine(text, collector);
    parseLines(text, table ? start : -1, table ?? NO_HEADER, collector);
  }
  return collector.finish();
}
