import { printable, XdpchainError } from '@xdpchain/core';
import type { Range } from '../address.js';
import { type AddressSet, AddressSetBuilder } from './address-set.js';

export const MAX_LIST_ENTRIES = 8_000_000;
const MAX_SKIPPED = 100_000;
const SKIPPED_LINES_KEPT = 10;
const QUOTED_CHARACTERS = 60;

export interface ParseOptions {
  skipInvalid?: boolean | undefined;
  /** Hears what share of the text has been parsed, from 0 to 1. */
  onProgress?: ((share: number) => void) | undefined;
}

export interface ParsedList {
  addresses: AddressSet;
  skipped: number;
  /** The numbers of the first few skipped lines. */
  skippedLines: number[];
}

export function quote(text: string): string {
  return `"${printable(text.slice(0, QUOTED_CHARACTERS))}${text.length > QUOTED_CHARACTERS ? '...' : ''}"`;
}

/** Takes what the parser of each form finds, and decides what a bad entry means. */
export class Collector {
  readonly #builder = new AddressSetBuilder();
  readonly #skippedLines: number[] = [];
  #skipped = 0;

  constructor(
    /** What messages call the file. */
    readonly name: string,
    readonly options: ParseOptions,
  ) {}

  addIpv4(first: number, last: number): void {
    this.#builder.addIpv4(first, last);
    this.#checkSize();
  }

  /** `line` is a function where finding the number is costly. */
  add(range: Range | undefined, text: string, line: number | (() => number)): void {
    if (range) {
      this.#builder.add(range);
      this.#checkSize();
      return;
    }
    const lineNumber = () => (typeof line === 'number' ? line : line());
    if (!this.options.skipInvalid) {
      this.fail(
        `${quote(text)} is not an address, a prefix or a range. Correct it, or use --skip-invalid.`,
        lineNumber(),
      );
    }
    if (++this.#skipped <= SKIPPED_LINES_KEPT) this.#skippedLines.push(lineNumber());
    if (this.#skipped > MAX_SKIPPED) this.fail(`more than ${MAX_SKIPPED} entries are invalid. Is it an address list?`);
  }

  fail(problem: string, line?: number): never {
    throw new XdpchainError('LIST_INVALID', `${this.name}${line === undefined ? '' : `, line ${line}`}: ${problem}`);
  }

  finish(): ParsedList {
    return { addresses: this.#builder.build(), skipped: this.#skipped, skippedLines: this.#skippedLines };
  }

  #checkSize(): void {
    if (this.#builder.added <= MAX_LIST_ENTRIES) return;
    throw new XdpchainError('LIST_TOO_LARGE', `${this.name} has more than the limit of ${MAX_LIST_ENTRIES} entries.`);
  }
}

export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf('\n'); at >= 0 && at < offset; at = text.indexOf('\n', at + 1)) line++;
  return line;
}
