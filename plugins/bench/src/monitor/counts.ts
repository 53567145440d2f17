/** What the modes and the monitor count, as flat records: one for each counter, CPU and label. */

export type Counter =
  | 'receive'
  | 'rxq'
  | 'enqueue'
  | 'kthread'
  | 'xdp_stats'
  | 'redirect'
  | 'redirect_err'
  | 'xdp_exception'
  | 'devmap_xmit'
  | 'xdp_tx_err'
  | 'uncounted';

const QUANTITIES = ['packets', 'drops', 'errors', 'bulks', 'sleeps', 'redirects'] as const;
export type Quantity = (typeof QUANTITIES)[number];

export interface Labels {
  counter: Counter;
  errno?: string;
  action?: string;
  queue?: number;
  toCpu?: number;
  from?: string;
  to?: string;
}

export type Count = Labels & { cpu: number } & Partial<Record<Quantity, number>>;

export interface Totals {
  received: number;
  redirected: number;
  transmitted: number;
  rxDropped: number;
  txDropped: number;
  errors: number;
}

export function sum(counts: readonly Count[], quantity: Quantity): number {
  return counts.reduce((total, count) => total + (count[quantity] ?? 0), 0);
}

export function only(counts: readonly Count[], ...counters: Counter[]): Count[] {
  return counts.filter((count) => counters.includes(count.counter));
}

/** In the natural order of the keys. */
export function groupBy(counts: readonly Count[], keyOf: (count: Count) => unknown): [string, Count[]][] {
  const groups = new Map<string, Count[]>();
  for (const count of counts) {
    const key = String(keyOf(count));
    if (!groups.get(key)?.push(count)) groups.set(key, [count]);
  }
  const padded = (key: string): string => key.replace(/\d+/g, (digits) => digits.padStart(10, '0'));
  return [...groups].sort(([a], [b]) => (padded(a) < padded(b) ? -1 : 1));
}

function identity({ counter, cpu, errno, action, queue, toCpu, from, to }: Count): string {
  return [counter, cpu, errno, action, queue, toCpu, from, to].join('/');
}

/** What has been counted since `before`. Records with equal labels are merged, and idle ones left out. */
export function since(now: readonly Count[], before: readonly Count[]): Count[] {
  const changes = new Map<string, Count>();
  const add = (count: Count, sign: number): void => {
    const known = changes.get(identity(count));
    const change = { ...count };
    for (const quantity of QUANTITIES) {
      const value = count[quantity];
      if (value !== undefined) change[quantity] = (known?.[quantity] ?? 0) + sign * value;
    }
    changes.set(identity(count), change);
  };
  for (const count of now) add(count, 1);
  for (const count of before) add(count, -1);
  return [...changes.values()].filter((change) => QUANTITIES.some((quantity) => change[quantity]));
}

export function totalsOf(counts: readonly Count[]): Totals {
  return {
    received: sum(only(counts, 'receive'), 'packets'),
    redirected: sum(only(counts, 'redirect'), 'packets'),
    transmitted: sum(only(counts, 'devmap_xmit'), 'packets'),
    rxDropped: sum(only(counts, 'receive'), 'drops'),
    txDropped: sum(only(counts, 'devmap_xmit', 'xdp_tx_err'), 'drops'),
    errors: sum(counts, 'errors'),
  };
}
