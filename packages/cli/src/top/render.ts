/** Rates as a screen for a terminal, and as lines for a pipe. */
import { printable } from '@xdpchain/core';
import { type Figure, HISTORY_LENGTH, type InterfaceRates, type MemberRates } from './meter.js';

export interface Frame {
  columns: number;
  rows: number;
  colour: boolean;
  title: string;
}

const BARS = '▁▂▃▄▅▆▇█';
const PREFIXES = ['', 'k', 'M', 'G', 'T', 'P'];
const CELL = 8;
const STYLES = { bold: 1, dim: 2, inverse: 7, red: 31, green: 32, yellow: 33, cyan: 36 };
type Style = keyof typeof STYLES;
type Piece = [text: string, style?: Style];

/** A value that is no verdict drops the packet as XDP_ABORTED does, so the two share a column. */
const COLUMNS: { title: string; verdicts: string[]; style: Style }[] = [
  { title: 'PASS', verdicts: ['XDP_PASS'], style: 'green' },
  { title: 'DROP', verdicts: ['XDP_DROP'], style: 'red' },
  { title: 'TX', verdicts: ['XDP_TX'], style: 'cyan' },
  { title: 'REDIR', verdicts: ['XDP_REDIRECT'], style: 'cyan' },
  { title: 'ABORT', verdicts: ['XDP_ABORTED', 'XDP_UNKNOWN'], style: 'yellow' },
];

/** Three significant digits, as in 12.3M. */
export function abbreviate(value: number): string {
  if (!Number.isFinite(value)) return String(value);
  let [scaled, step] = [value, 0];
  for (; Math.abs(scaled) >= 999.5 && step < PREFIXES.length - 1; step++) scaled /= 1000;
  return `${Number(Math.abs(scaled) < 1 ? scaled.toFixed(2) : scaled.toPrecision(3))}${PREFIXES[step]}`;
}

export function sparkline(history: number[]): string {
  const peak = Math.max(...history);
  return history.map((value) => (value > 0 ? BARS[Math.ceil((value / peak) * (BARS.length - 1))] : BARS[0])).join('');
}

function figureName({ name, labels }: Figure): string {
  const values = Object.values(labels);
  return printable(values.length > 0 ? `${name}[${values.join(',')}]` : name);
}

function figureLines(figures: Figure[], columns: number): Piece[][] {
  const lines: string[] = [];
  for (const figure of figures) {
    const text = `${figureName(figure)} ${abbreviate(figure.value)}${figure.perSecond ? '/s' : ''}`;
    const last = lines.at(-1);
    if (last !== undefined && last.length + text.length + 3 <= columns) lines[lines.length - 1] += `   ${text}`;
    else lines.push(`    ${text}`);
  }
  return lines.map((line) => [[line, 'dim']]);
}

function memberLine({ name, verdicts, total, history }: MemberRates, nameWidth: number, room: number): Piece[] {
  const label: Piece = [`  ${printable(name)}`.slice(0, nameWidth).padEnd(nameWidth)];
  if (!verdicts || !total) return [label];
  const cells = COLUMNS.map((column): Piece => {
    const packets = column.verdicts.reduce((sum, verdict) => sum + (verdicts[verdict]?.packets ?? 0), 0);
    return [abbreviate(packets).padStart(CELL), packets > 0 ? column.style : 'dim'];
  });
  return [label, ...cells, [abbreviate(total.bytes * 8).padStart(CELL)], [`  ${sparkline(history.slice(-room))}`]];
}

function interfaceLines({ name, mode, engine, members, note }: InterfaceRates, columns: number): Piece[][] {
  const numbers = (COLUMNS.length + 1) * CELL;
  const longest = Math.max(...members.map((member) => printable(member.name).length + 2), 12);
  const nameWidth = Math.max(12, Math.min(longest, columns - numbers - 10));
  const room = Math.max(1, Math.min(HISTORY_LENGTH, columns - nameWidth - numbers - 2));
  const titles = [...COLUMNS.map(({ title }) => title), 'BIT/S'].map((title) => title.padStart(CELL)).join('');
  return [
    [],
    [[printable(name), 'bold'], [engine ? `  ${mode}, ${engine}` : '']],
    note ? [[`  ${printable(note)}`, 'yellow']] : [[`${'  PACKETS/S'.padEnd(nameWidth)}${titles}  HISTORY`, 'bold']],
    ...members.flatMap((member) => [memberLine(member, nameWidth, room), ...figureLines(member.figures, columns)]),
  ];
}

function paint(pieces: Piece[], { columns, colour }: Frame): string {
  let room = columns;
  const painted = pieces.map(([text, style]) => {
    const shown = [...text].slice(0, room);
    room -= shown.length;
    return colour && style ? `\x1b[${STYLES[style]}m${shown.join('')}\x1b[0m` : shown.join('');
  });
  return painted.join('');
}

/** At most `frame.rows` lines that fit `frame.columns`, after `scroll` lines are skipped; and the scroll that was used. */
export function renderScreen(interfaces: InterfaceRates[], frame: Frame, scroll = 0): [string[], number] {
  const body = interfaces.flatMap((rates) => interfaceLines(rates, frame.columns));
  if (body.length === 0) body.push([], [['No interface has an XDP program.']]);
  const hidden = Math.max(0, body.length - (frame.rows - 1));
  const start = Math.max(0, Math.min(scroll, hidden));
  const keys = hidden > 0 ? `arrows scroll (${hidden - start} more), q quits` : 'q quits';
  const title: Piece[] = [[`${frame.title}  ${keys}`.padEnd(frame.columns), 'inverse']];
  return [[title, ...body.slice(start, start + frame.rows - 1)].map((line) => paint(line, frame)), start];
}

/** One line for each member: the time, the interface, its name, then `key=value` words. Rates are for each second. */
export function renderLines(interfaces: InterfaceRates[], time: string): string {
  const word = (text: string) => printable(text).replaceAll(' ', '\\x20');
  const round = (value: number) => Number(value.toFixed(2));
  const lines = interfaces.flatMap(({ name, members, note }) => [
    ...(note ? [`${time} ${word(name)} # ${printable(note)}`] : []),
    ...members.map(({ name: member, verdicts, total, figures }) =>
      [
        `${time} ${word(name)} ${word(member)}`,
        ...Object.entries(verdicts ?? {}).map(([verdict, { packets }]) => `${verdict}=${round(packets)}`),
        ...(total ? [`bytes=${round(total.bytes)}`] : []),
        ...figures.map((figure) => `${word(figureName(figure))}=${round(figure.value)}`),
      ].join(' '),
    ),
  ]);
  return lines.join('\n') || `${time} # No interface has an XDP program.`;
}
