/** Turns a chain's running totals into rates. */
import type { InterfaceStatus, MemberStats, Metric } from '@xdpchain/core';

export const HISTORY_LENGTH = 30;

export interface Reading {
  /** In seconds, on a clock that never steps. */
  time: number;
  status: InterfaceStatus;
  stats: MemberStats[] | null;
  metrics: Record<string, Metric[]>;
}

/** For each second. */
export interface Rate {
  packets: number;
  bytes: number;
}

/** One of a plugin's main figures: a counter's rate, or a gauge's value. */
export interface Figure {
  name: string;
  labels: Record<string, string>;
  value: number;
  perSecond: boolean;
}

export interface MemberRates {
  name: string;
  id: number;
  /** Null, as `total` is, where verdicts are not counted. */
  verdicts: Record<string, Rate> | null;
  total: Rate | null;
  /** Total packets a second, oldest first. */
  history: number[];
  figures: Figure[];
}

export interface InterfaceRates extends Pick<InterfaceStatus, 'name' | 'mode' | 'engine'> {
  members: MemberRates[];
  /** Why verdicts are not counted, or null. */
  note: string | null;
}

/** A total that has fallen was reset, so all of it is new. */
const growth = (now: number, before: number): number => (now >= before ? now - before : now);

export class Meter {
  #time = 0;
  #totals = new Map<string, number>();
  #histories = new Map<string, number[]>();

  /** A total that is seen for the first time has a rate of 0. */
  next({ time, status, stats, metrics }: Reading): MemberRates[] {
    const [earlier, histories, seconds] = [this.#totals, this.#histories, time - this.#time];
    [this.#totals, this.#histories, this.#time] = [new Map(), new Map(), time];
    const rate = (total: number, ...identity: unknown[]): number => {
      const key = JSON.stringify(identity);
      this.#totals.set(key, total);
      return seconds > 0 ? growth(total, earlier.get(key) ?? total) / seconds : 0;
    };

    return status.programs.map(({ name, id }, index) => {
      // A replacement changes a member's ID, and an object may be loaded twice under one name.
      const key = `${name} ${status.programs.slice(0, index).filter((other) => other.name === name).length}`;
      const counts = stats?.find((member) => member.id === id)?.verdicts;
      const rates = Object.entries(counts ?? {}).map(([verdict, { packets, bytes }]): [string, Rate] => [
        verdict,
        { packets: rate(packets, key, verdict, 'packets'), bytes: rate(bytes, key, verdict, 'bytes') },
      ]);
      const sum = (unit: keyof Rate) => rates.reduce((total, [, each]) => total + each[unit], 0);
      const past = histories.get(key);
      const history = counts && past ? [...past, sum('packets')].slice(-HISTORY_LENGTH) : [];
      if (counts) this.#histories.set(key, history);

      const headlines = Object.hasOwn(metrics, name) ? (metrics[name]?.filter(({ headline }) => headline) ?? []) : [];
      const figures = headlines.flatMap(({ name: metric, type, samples }) =>
        samples.map(({ labels = {}, value }) => ({
          name: metric.replace(/_total$/, ''),
          labels,
          value: type === 'counter' ? rate(value, key, metric, labels) : value,
          perSecond: type === 'counter',
        })),
      );
      const total = counts ? { packets: sum('packets'), bytes: sum('bytes') } : null;
      return { name, id, verdicts: counts ? Object.fromEntries(rates) : null, total, history, figures };
    });
  }
}
