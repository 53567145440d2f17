/** A YAML or JSON file as plain values, each of which can be traced back to its line. */
import {
  Composer,
  type CST,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  type ParsedNode,
  Parser,
  type Scalar,
  type YAMLError,
  type YAMLMap,
} from 'yaml';
import { ConfigurationError, formatKey, type KeyPath, type Problem } from './problems.js';

export const MAX_DEPTH = 32;
/** Counted with aliases expanded. */
export const MAX_VALUES = 1_000_000;

const MERGE_KEY = '<<';

const PLAIN_WORDS: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'YAML is indented with spaces, not tabs',
  MULTILINE_IMPLICIT_KEY: 'this line is neither "key: value" nor a comment, which starts with "#"',
  NON_STRING_KEY: 'a key must be plain text',
  TAG_RESOLVE_FAILED: 'tags are not supported; quote a value that starts with "!"',
};

/** A value, and what it adds to the limits wherever an alias repeats it. */
interface Converted {
  value: unknown;
  size: number;
  height: number;
}

type Container = Record<PropertyKey, unknown>;

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** Text that is copied from a web page has no-break spaces where YAML needs plain ones. */
const withPlainSpaces = (text: string): string =>
  text.replace(/(?:^|[:,-])[ \u00a0]+/gm, (gap) => gap.replaceAll('\u00a0', ' '));

export class SourceDocument {
  /** Undefined for a file with nothing but comments. */
  readonly value: unknown;
  readonly #file: string;
  readonly #lines = new LineCounter();
  readonly #anchors = new Map<string, Converted>();
  /** Where each key of each mapping, and each item of each list, starts. */
  readonly #offsets = new Map<unknown, Map<PropertyKey, number>>();
  #start = 0;

  constructor(file: string, text: string) {
    this.#file = file;
    const root = this.#parse(withPlainSpaces(text));
    this.#start = root?.range[0] ?? 0;
    this.value = root && this.#convert(root, []).value;
  }

  /** The value at `path`, or undefined. */
  at(path: KeyPath): unknown {
    return path.reduce((value, step) => (value as Container | null | undefined)?.[step], this.value);
  }

  /** The keys of the mapping at `path`, in the order of the file. */
  keys(path: KeyPath): string[] {
    const value = this.at(path);
    const keys = isRecord(value) ? [...(this.#offsets.get(value)?.keys() ?? [])] : [];
    return keys.map(String).filter((key) => key !== MERGE_KEY);
  }

  /** Places a problem at `path`, or at the nearest key above it that the file has. */
  problem(path: KeyPath, message: string): Problem {
    let offset = this.#start;
    let value = this.value;
    for (const step of path) {
      const found = this.#offsets.get(value)?.get(step);
      if (found === undefined) break;
      offset = found;
      value = (value as Container)[step];
    }
    return this.#problemAt(offset, path, message);
  }

  #problemAt(offset: number, path: KeyPath, message: string): Problem {
    const { line, col } = this.#lines.linePos(offset);
    return { file: this.#file, line, column: col, key: formatKey(path), message };
  }

  #fail(offset: number, path: KeyPath, message: string): never {
    throw new ConfigurationError([this.#problemAt(offset, path, message)]);
  }

  #parse(text: string): ParsedNode | undefined {
    // The library's own check for repeated keys takes quadratic time.
    const composer = new Composer({ schema: 'core', stringKeys: true, uniqueKeys: false, intAsBigInt: true });
    const documents = [...composer.compose(this.#tokens(text), true, text.length)];
    const [fault] = documents.flatMap(({ errors, warnings }) => [
      ...errors,
      ...warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED'),
    ]);
    // Later syntax errors mostly follow from the first.
    if (fault) this.#fail(fault.pos[0], [], PLAIN_WORDS[fault.code] ?? fault.message);
    const [root, second] = documents.flatMap(({ contents }) =>
      contents === null || (isScalar(contents) && contents.value === null) ? [] : [contents],
    );
    if (second) this.#fail(second.range[0], [], 'a configuration is one document, but a second one starts here');
    return root;
  }

  /** Parses piece by piece, to refuse deep nesting before the recursive composer meets it. */
  *#tokens(text: string): Generator<CST.Token> {
    const parser = new Parser(this.#lines.addNewLine);
    this.#lines.addNewLine(0);
    for (const lexeme of new Lexer().lex(text)) {
      yield* parser.next(lexeme);
      // The stack also holds the document and the current scalar.
      if (parser.stack.length > MAX_DEPTH + 2) this.#fail(parser.offset, [], `nested deeper than ${MAX_DEPTH} levels`);
    }
    yield* parser.end();
  }

  #convert(node: ParsedNode | null, path: KeyPath): Converted {
    if (node === null) return { value: null, size: 1, height: 0 };
    const [offset] = node.range;
    if (isAlias(node)) {
      return (
        this.#anchors.get(node.source) ?? this.#fail(offset, path, `no anchor &${node.source} ends before this alias`)
      );
    }
    let converted: Converted;
    if (isMap(node)) converted = this.#convertMap(node, path);
    else if (isSeq(node)) converted = this.#convertList(node.items, path);
    else converted = { value: this.#convertScalar(node, path), size: 1, height: 0 };
    if (node.anchor) this.#anchors.set(node.anchor, converted);
    return converted;
  }

  #convertScalar({ value, range }: Scalar.Parsed, path: KeyPath): unknown {
    if (typeof value === 'string' && value.includes('\ufffd')) {
      this.#fail(range[0], path, 'holds bytes that are not UTF-8; save the file as UTF-8');
    }
    if (typeof value !== 'bigint') return value;
    // A 64-bit constant keeps all its digits as text.
    return Number.isSafeInteger(Number(value)) ? Number(value) : value.toString();
  }

  #addChild(parent: Converted, node: ParsedNode | null, offset: number, path: KeyPath): unknown {
    const child = this.#convert(node, path);
    parent.size += child.size;
    parent.height = Math.max(parent.height, child.height + 1);
    if (parent.size > MAX_VALUES) this.#fail(offset, path, `more than ${MAX_VALUES} values, with aliases expanded`);
    if (parent.height > MAX_DEPTH) this.#fail(offset, path, `nested deeper than ${MAX_DEPTH} levels`);
    return child.value;
  }

  #convertList(items: ParsedNode[], path: KeyPath): Converted {
    const list: Converted = { value: null, size: 1, height: 1 };
    list.value = items.map((item, index) => this.#addChild(list, item, item.range[0], [...path, index]));
    this.#offsets.set(list.value, new Map(items.map((item, index) => [index, item.range[0]])));
    return list;
  }

  #convertMap(node: YAMLMap.Parsed, path: KeyPath): Converted {
    const record: Container = {};
    const mapping: Converted = { value: record, size: 1, height: 1 };
    const offsets = new Map<PropertyKey, number>();
    let merged: unknown[] = [];
    for (const pair of node.items) {
      const [offset] = pair.key.range;
      const key = String(this.#convert(pair.key, path).value).trim();
      const here = [...path, key];
      const earlier = offsets.get(key);
      if (earlier !== undefined)
        this.#fail(offset, here, `repeats the key on line ${this.#lines.linePos(earlier).line}`);
      if (key === '__proto__') this.#fail(offset, here, 'unknown key');
      offsets.set(key, offset);
      const value = this.#addChild(mapping, pair.value, offset, here);
      if (key === MERGE_KEY) merged = [value].flat();
      else record[key] = value;
    }
    for (const source of merged) {
      if (!isRecord(source))
        this.#fail(offsets.get(MERGE_KEY) ?? 0, [...path, MERGE_KEY], 'only mappings can be merged');
      for (const [key, value] of Object.entries(source)) {
        if (offsets.has(key)) continue;
        record[key] = value;
        offsets.set(key, this.#offsets.get(source)?.get(key) ?? node.range[0]);
      }
    }
    this.#offsets.set(record, offsets);
    return mapping;
  }
}
