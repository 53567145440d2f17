/** xdp-bench's and xdp-monitor's text, and the same figures as JSON. */
import { type Count, type Counter, groupBy, only, type Quantity, sum, type Totals, totalsOf } from './counts.js';

export interface Layout {
  heading: string;
  /** The counters whose rows are shown. */
  counters: readonly Counter[];
  /** A row for all devices together, above those for each pair. */
  xmitTotal?: boolean;
  /** Dropping is the job, so drops are no trouble. */
  dropping?: boolean;
}

const NAME_WIDTH = 23;
type Column = [label: string, quantity: Quantity | 'bulk'];

const ERRORS: Column[] = [['error/s', 'errors']];
const PACKETS_AND_DROPS: Column[] = [
  ['pkt/s', 'packets'],
  ['drop/s', 'drops'],
];
const RECEIVE: Column[] = [...PACKETS_AND_DROPS, ...ERRORS];
const XMIT: Column[] = [
  ['xmit/s', 'packets'],
  ['drop/s', 'drops'],
  ['drv_err/s', 'errors'],
  ['bulk-avg', 'bulk'],
];
const REMOTE: Column[] = [
  ['pass/s', 'packets'],
  ['drop/s', 'drops'],
  ['redir/s', 'redirects'],
];

interface Row {
  name: string;
  columns: Column[];
  counts: Count[];
  indent?: number;
  /** Shown even at zero, and marked ` total` when it is not. */
  always?: boolean;
  totalWhenTerse?: boolean;
  /** Rows for each errno or action, which the terse output shows too. */
  causes?: { name: (count: Count) => string | undefined; columns: Column[]; ownCpus: boolean };
  cpuIndent?: number;
  cpuSuffix?: string;
}

function rowsOf(counter: Counter, counts: Count[], layout: Layout): Row[] {
  const row = { name: counter, counts };
  const byErrno = (columns: Column[], ownCpus: boolean): Row['causes'] => ({
    name: ({ errno }) => errno && `${errno} total`,
    columns,
    ownCpus,
  });
  switch (counter) {
    case 'receive':
      return [{ ...row, columns: RECEIVE, always: true }];
    case 'rxq':
      return [];
    case 'enqueue':
      return groupBy(counts, ({ toCpu }) => toCpu).map(([cpu, group]) => ({
        name: `enqueue to cpu ${cpu}`,
        counts: group,
        columns: [...PACKETS_AND_DROPS, ['bulk-avg', 'bulk']],
        cpuSuffix: `->${cpu}`,
      }));
    case 'kthread':
      return [{ ...row, columns: [...PACKETS_AND_DROPS, ['sched', 'sleeps']], always: true, totalWhenTerse: true }];
    case 'xdp_stats':
      return [{ ...row, columns: REMOTE, indent: 4, cpuIndent: 6 }];
    case 'redirect':
      return [{ ...row, columns: [['redir/s', 'packets']], always: true }];
    case 'redirect_err':
      return [{ ...row, columns: ERRORS, always: true, causes: byErrno(ERRORS, true) }];
    case 'xdp_exception': {
      const causes = { name: ({ action }: Count) => action, columns: ERRORS, ownCpus: true };
      return [{ ...row, columns: [['hit/s', 'errors']], always: true, totalWhenTerse: true, causes }];
    }
    case 'devmap_xmit': {
      const pairs = groupBy(counts, ({ from, to }) => `xmit ${from}->${to}`).map(([name, group]) => ({
        name,
        counts: group,
        columns: XMIT,
        cpuIndent: 5,
        causes: byErrno(XMIT.slice(0, 3), false),
      }));
      return layout.xmitTotal ? [{ ...row, columns: XMIT, always: true, cpuIndent: 5 }, ...pairs] : pairs;
    }
    case 'xdp_tx_err':
      return [{ ...row, columns: [['drop/s', 'drops']], causes: byErrno([['drop/s', 'drops']], true) }];
    case 'uncounted':
      return [{ ...row, columns: [...PACKETS_AND_DROPS, ...ERRORS] }];
  }
}

export function withCommas(value: number): string {
  return String(Math.round(value)).replace(/\B(?=(\d{3})+$)/g, ',');
}

function cell(value: string, label: string): string {
  return `${value.padStart(10)} ${label.padEnd(13)}`;
}

function line(indent: number, name: string, columns: Column[], counts: Count[], seconds: number): string {
  const cells = columns.map(([label, quantity]) => {
    if (quantity !== 'bulk') return cell(withCommas(sum(counts, quantity) / seconds), label);
    // The kernel's count of enqueued packets includes those that it dropped; that of transmitted ones doesn't.
    const packets = sum(counts, 'packets') + sum(only(counts, 'devmap_xmit'), 'drops');
    return cell((packets / (sum(counts, 'bulks') || 1)).toFixed(2), label);
  });
  return `${' '.repeat(indent)}${name}`.padEnd(NAME_WIDTH) + cells.join('');
}

function rowLines(row: Row, extended: boolean, seconds: number): string[] {
  const { counts, causes } = row;
  const cpuLines = (indent: number, columns: Column[], group: Count[]): string[] =>
    groupBy(extended ? group : [], ({ cpu }) => cpu).map(([cpu, own]) =>
      line(indent, `cpu:${cpu}${row.cpuSuffix ?? ''}`, columns, own, seconds),
    );
  const total = row.always && counts.length > 0 && (extended || row.totalWhenTerse);
  const lines = [line(row.indent ?? 2, total ? `${row.name} total` : row.name, row.columns, counts, seconds)];
  if (!causes?.ownCpus) lines.push(...cpuLines(row.cpuIndent ?? 4, row.columns, counts));
  if (!causes) return lines;
  for (const [name, group] of groupBy(counts.filter(causes.name), causes.name)) {
    lines.push(line(4, name, causes.columns, group, seconds));
    if (causes.ownCpus) lines.push(...cpuLines(7, causes.columns, group));
  }
  return lines;
}

export function headline(heading: string, rates: Record<string, number>): string {
  const cells = Object.entries(rates).map(([label, rate]) => cell(withCommas(rate), label));
  return heading.padEnd(NAME_WIDTH) + cells.join('');
}

export function formatInterval(layout: Layout, counts: Count[], seconds: number, extended: boolean): string {
  const { counters, dropping } = layout;
  const totals = totalsOf(counts);
  const trouble = totals.errors + totals.txDropped + (dropping ? 0 : totals.rxDropped);
  const lines = [
    headline(layout.heading, {
      ...(counters.includes('receive') && { 'rx/s': totals.received / seconds }),
      ...(counters.includes('redirect') && { 'redir/s': totals.redirected / seconds }),
      [dropping ? 'err/s' : 'err,drop/s']: trouble / seconds,
      ...(counters.includes('devmap_xmit') && { 'xmit/s': totals.transmitted / seconds }),
    }),
  ];
  for (const counter of counters) {
    for (const row of rowsOf(counter, only(counts, counter), layout)) {
      const troubled = sum(row.counts, 'errors') || (sum(row.counts, 'drops') && !(dropping && counter === 'receive'));
      if (extended ? row.always || row.counts.length > 0 : troubled) lines.push(...rowLines(row, extended, seconds));
    }
    if (counter === 'rxq' && extended) {
      const queues = groupBy(only(counts, 'rxq'), ({ queue }) => queue);
      lines.push('', ...queues.map(([queue, group]) => line(4, `rxq:${queue}`, RECEIVE, group, seconds)));
    }
  }
  return (extended ? [...lines, ''] : lines).join('\n');
}

export function summaryLine(label: string, value: string): string {
  return `  ${label.padEnd(20)}: ${value}`;
}

export function formatSummary(totals: Totals, seconds: number): string {
  const figures: [label: string, value: number][] = [
    ['Packets received', totals.received],
    ['Average packets/s', totals.received / seconds],
    ['Packets redirected', totals.redirected],
    ['Average redir/s', totals.redirected / seconds],
    ['Rx dropped', totals.rxDropped],
    ['Tx dropped', totals.txDropped],
    ['Errors recorded', totals.errors],
    ['Packets transmitted', totals.transmitted],
    ['Average transmit/s', totals.transmitted / seconds],
  ];
  return [
    summaryLine('Duration', `${seconds.toFixed(1)}s`),
    ...figures.filter(([, value]) => value).map(([label, value]) => summaryLine(label, withCommas(value).padEnd(10))),
  ].join('\n');
}

export function toJson(type: 'interval' | 'summary', counts: Count[], seconds: number): object {
  const totals = totalsOf(counts);
  const rates = Object.fromEntries(Object.entries(totals).map(([name, total]) => [name, Math.round(total / seconds)]));
  return { type, time: Date.now(), seconds: Number(seconds.toFixed(3)), totals, rates, counts };
}
