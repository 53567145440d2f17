import { printable } from './text.js';

type Cell = string | number | bigint;

/** Lines up rows under a header, for a terminal. A column of numbers is set to the right. */
export function formatTable(header: readonly string[], rows: readonly (readonly Cell[])[]): string {
  const lines = [header, ...rows].map((row) => row.map((cell) => printable(String(cell))));
  const columns = header.map((_, column) => ({
    width: lines.reduce((widest, line) => Math.max(widest, line[column]?.length ?? 0), 0),
    isNumeric: rows.length > 0 && rows.every((row) => typeof row[column] !== 'string'),
  }));
  const format = (line: string[]) =>
    columns.map(({ width, isNumeric }, column) => (line[column] ?? '')[isNumeric ? 'padStart' : 'padEnd'](width));
  return lines.map((line) => format(line).join('  ').trimEnd()).join('\n');
}
