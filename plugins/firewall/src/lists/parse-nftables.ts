/** The set elements in a script for `nft -f`, or in what `nft list` prints. */
import { parseRange } from '../address.js';
import type { Collector } from './collector.js';

const STATEMENT = /^(add|create|delete|destroy|flush|define|redefine|include|table|set|elements)\b/i;
const OPENING = /^(elements ?=|(re)?define \S+ ?=|(add|create) element( \S+){2,3})$/i;
/** Ignoring one would leave an address listed that the script takes out. */
const REMOVAL = /^(delete|destroy)\s+element\b/i;
const ELEMENT_OPTIONS = /\s(timeout|expires|counter|comment)\b/i;
const LONGEST_OPENING = 1024;

/** Judges by the first line that isn't a comment. `ipset save` starts with `create` or `add` too, but has no braces. */
export function isNftables(firstLine: string, text: string): boolean {
  if (!STATEMENT.test(firstLine) || /:[\d. ]+-[\d. ]+$/.test(firstLine.slice(-40))) return false;
  return !/^(create \S+ \w+:|add \S+ [\da-f]*[.:])/i.test(firstLine) && text.includes('{');
}

export function parseNftables(original: string, collector: Collector): void {
  // Comments and strings may hold braces and commas. The line breaks stay.
  const text = original.replace(/"[^"\n]*"|#.*/g, '');
  const marks = /[{},;\n]/g;
  const open: { holdsElements: boolean; line: number }[] = [];
  let [start, line, previous] = [0, 1, ''];
  for (let mark = marks.exec(text); start <= text.length; mark = marks.exec(text)) {
    const end = mark?.index ?? text.length;
    const piece = text.slice(start, end).trim();
    start = end + 1;
    if (open.at(-1)?.holdsElements) {
      const options = piece.search(ELEMENT_OPTIONS);
      if (piece) collector.add(parseRange(options < 0 ? piece : piece.slice(0, options)), piece, line);
    } else if (piece && open.length === 0 && (!STATEMENT.test(piece) || REMOVAL.test(piece))) {
      collector.add(undefined, piece, line);
    }
    previous = piece || previous;
    if (mark?.[0] === '\n') {
      if (++line % 65536 === 0) collector.options.onProgress?.(end / text.length);
    } else if (mark?.[0] === '{') {
      if (open.length >= 32) collector.fail('braces are nested deeper than the limit of 32 levels.', line);
      open.push({ holdsElements: OPENING.test(previous.slice(0, LONGEST_OPENING).replace(/\s+/g, ' ')), line });
      previous = '';
    } else if (mark?.[0] === '}' && !open.pop()) {
      collector.add(undefined, '}', line);
    }
  }
  const unclosed = open.pop();
  if (unclosed) collector.fail('this brace is never closed, so the file is cut short.', unclosed.line);
}
