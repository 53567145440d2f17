/** The commands that show rates: protocols and pairs. */
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type Command,
  type CommandContext,
  type CommandOption,
  type Count,
  formatTable,
  printable,
} from '@xdpchain/core';
import type { Logger } from '../api.js';
import { type PairCount, pairBytes } from '../traffic/pairs.js';
import type { ProtocolCount } from '../traffic/protocols.js';
import { modeFlag, wholeNumber } from './flags.js';
import { addTemporaryLogger, openTemporaryChain } from './temporary.js';

interface Rate extends Count {
  packetsPerSecond: number;
  bytesPerSecond: number;
}

/** How to turn two readings of a map into the rows of one report. */
interface View<Total, Row> {
  collect: 'protocols' | 'pairs';
  read(logger: Logger): Total[];
  rows(now: Total[], before: Total[], seconds: number): Row[];
  header: string[];
  cells(row: Row): string[];
}

function seconds(text: string): number {
  const value = Number(text);
  if (value >= 0.1 && value <= 86_400) return value;
  throw new Error('expected seconds, from 0.1 to 86400');
}

const flags: CommandOption[] = [
  { flags: '-i, --interval <seconds>', description: 'time between reports', parse: seconds, default: 1 },
  { flags: '-c, --count <n>', description: 'exit after n reports', parse: wholeNumber(1) },
  modeFlag,
];

function rateOf(now: Count, before: Count | undefined, seconds: number): Rate {
  // A pair that was evicted and has come back starts from zero.
  const base = before && before.packets <= now.packets && before.bytes <= now.bytes ? before : { packets: 0, bytes: 0 };
  const [packets, bytes] = [now.packets - base.packets, now.bytes - base.bytes];
  const perSecond = (amount: number): number => Math.round((amount / seconds) * 100) / 100;
  return { packets, bytes, packetsPerSecond: perSecond(packets), bytesPerSecond: perSecond(bytes) };
}

const figure = (value: number): string => value.toLocaleString('en-US', { maximumFractionDigits: value < 10 ? 1 : 0 });
const rateCells = (rate: Rate): string[] => [figure(rate.packetsPerSecond), figure(rate.bytesPerSecond)];

/** Reports each interval, and then the whole run. */
async function watch<Total, Row>(context: CommandContext, view: View<Total, Row>): Promise<void> {
  const { interval, count = Number.POSITIVE_INFINITY } = context.options as { interval: number; count?: number };
  const chain = await openTemporaryChain(context);
  const logger = await addTemporaryLogger(context, chain, { collect: view.collect });
  const take = () => ({ at: performance.now(), totals: view.read(logger) });
  const first = take();
  const report = (now: typeof first, before: typeof first, summary: boolean): void => {
    const span = Math.max(1, Math.round(now.at - before.at)) / 1000;
    const rows = view.rows(now.totals, before.totals, span);
    const type = summary ? 'summary' : 'interval';
    const data = { type, time: Date.now(), interface: chain.interface, seconds: span, [view.collect]: rows };
    const when = summary ? `Average over ${span.toFixed(1)} s` : new Date().toTimeString().slice(0, 8);
    const table = () => (rows.length ? formatTable(view.header, rows.map(view.cells)) : 'No traffic.');
    context.report(data, () => `${when} on ${printable(chain.interface)}\n${table()}${summary ? '' : '\n\n'}`);
  };
  context.ready(`counting ${view.collect} on ${chain.interface}`);
  let previous = first;
  for (let reports = 0; reports < count; reports++) {
    const due = previous.at + interval * 1000 - performance.now();
    const interrupted = await sleep(Math.max(1, due), false, { signal: context.signal }).catch(() => true);
    const now = take();
    // Reports that a stalled reader has no room for are skipped, not piled up.
    if (!interrupted && !process.stdout.writableNeedDrain) report(now, previous, false);
    previous = now;
    if (interrupted) break;
  }
  report(previous, first, true);
}

export const protocols: Command = {
  name: 'protocols',
  summary: 'Show arriving packets and bytes a second for each IP protocol',
  arguments: '<ifname>',
  options: flags,
  foreground: true,
  run: (context) =>
    watch<ProtocolCount, ProtocolCount & Rate>(context, {
      collect: 'protocols',
      read: (logger) => logger.protocols(),
      rows(now, before, span) {
        const earlier = new Map(before.map((row) => [row.proto, row]));
        return now
          .map((row) => ({ ...row, ...rateOf(row, earlier.get(row.proto), span) }))
          .filter(({ packets }) => packets > 0)
          .sort((first, second) => second.bytes - first.bytes);
      },
      header: ['Protocol', 'Packets/s', 'Bytes/s', 'Packets', 'Bytes'],
      cells: (row) => [row.proto, ...rateCells(row), figure(row.packets), figure(row.bytes)],
    }),
};

export const pairs: Command = {
  name: 'pairs',
  summary: 'Show the address pairs that exchange the most bytes, in both directions',
  arguments: '<ifname>',
  options: [{ flags: '-n, --top <n>', description: 'pairs to show', parse: wholeNumber(1), default: 10 }, ...flags],
  foreground: true,
  run: (context) =>
    watch<PairCount, PairCount & Record<'received' | 'sent', Rate>>(context, {
      collect: 'pairs',
      read: (logger) => logger.pairs(),
      rows(now, before, span) {
        const earlier = new Map(before.map((pair) => [`${pair.local} ${pair.remote}`, pair]));
        return now
          .map(({ local, remote, received, sent }) => {
            const old = earlier.get(`${local} ${remote}`);
            return {
              local,
              remote,
              received: rateOf(received, old?.received, span),
              sent: rateOf(sent, old?.sent, span),
            };
          })
          .filter((pair) => pairBytes(pair) > 0)
          .sort((first, second) => pairBytes(second) - pairBytes(first))
          .slice(0, context.options.top as number);
      },
      header: ['Local', 'Remote', 'In packets/s', 'In bytes/s', 'Out packets/s', 'Out bytes/s'],
      cells: (pair) => [pair.local, pair.remote, ...rateCells(pair.received), ...rateCells(pair.sent)],
    }),
};
