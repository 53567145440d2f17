/** Prometheus metrics. The kernel does the counting, so each scrape builds its registry afresh from the maps. */
import { Counter, Gauge, Registry } from 'prom-client';
import type { Chain } from '../api.js';
import type { Log } from '../log.js';
import type { Metric } from '../plugin/contract.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

export interface ReloadHistory {
  successes: number;
  failures: number;
  lastSucceeded: boolean;
  /** In seconds since 1970. */
  lastSuccessTime: number;
  lastSeconds: number;
  /** Times that a chain was put back after its interface returned or another process changed it. */
  repairs: number;
}

export interface ServiceState {
  readonly reloads: Readonly<ReloadHistory>;
  /** Each configured interface, with its chain while that runs as configured. */
  chains(): ReadonlyMap<string, Chain | undefined>;
  /** Why the service is not ready; empty when it is. */
  unready(): string[];
}

type Labels = Record<string, string>;
type Family = Omit<Metric, 'headline'>;

const metricName = (text: string): string => text.replace(/[^a-zA-Z0-9_]/g, '_');

/** Adds samples, and their family if it is new. */
function record(registry: Registry, { name, help, type, samples }: Family, common: Labels = {}): void {
  const fullName = `xdpchain_${metricName(name)}`;
  const labelNames = [...new Set([common, ...samples.map(({ labels }) => labels ?? {})].flatMap(Object.keys))];
  const known = registry.getSingleMetric(fullName) as (Counter | Gauge) & { labelNames: string[] };
  // Another interface's samples may have come with fewer labels.
  if (known) known.labelNames = [...new Set([...known.labelNames, ...labelNames])];
  const family =
    known ?? new (type === 'counter' ? Counter : Gauge)({ name: fullName, help, labelNames, registers: [registry] });
  for (const { labels, value } of samples) {
    if (family instanceof Gauge) family.set({ ...labels, ...common }, value);
    else family.inc({ ...labels, ...common }, value);
  }
}

const single = (type: Family['type'], name: string, help: string, value: number): Family => ({
  type,
  name,
  help,
  samples: [{ value }],
});

function reloadFamilies(reloads: ReloadHistory): Family[] {
  return [
    {
      type: 'counter',
      name: 'reloads_total',
      help: 'Loads of the configuration, the first one included, by result.',
      samples: [
        { labels: { result: 'success' }, value: reloads.successes },
        { labels: { result: 'failure' }, value: reloads.failures },
      ],
    },
    single('gauge', 'last_reload_successful', 'Whether the last reload succeeded.', Number(reloads.lastSucceeded)),
    single('gauge', 'last_reload_success_timestamp_seconds', 'When a reload last succeeded.', reloads.lastSuccessTime),
    single('gauge', 'last_reload_duration_seconds', 'How long the last reload took.', reloads.lastSeconds),
    single('counter', 'repairs_total', 'Chains put back after an outside change or a returned link.', reloads.repairs),
  ];
}

function verdictFamilies(chain: Chain): Family[] {
  const seen = new Set<string>();
  const counts = (chain.stats() ?? []).flatMap(({ name, id, verdicts }) => {
    // An object may be loaded twice under one name.
    const member = seen.has(name) ? `${name}#${id}` : name;
    seen.add(name);
    return Object.entries(verdicts).map(([verdict, count]) => ({ labels: { member, verdict }, count }));
  });
  return (['packets', 'bytes'] as const).map((unit) => ({
    type: 'counter',
    name: `member_${unit}_total`,
    help: `The ${unit} to which each member gave each verdict.`,
    samples: counts.map(({ labels, count }) => ({ labels, value: count[unit] })),
  }));
}

async function recordChain(registry: Registry, chain: Chain, log: Log): Promise<void> {
  const common = { interface: chain.interface };
  const { programs } = chain.status();
  const samples = programs.map(({ name, plugin, placement }) => ({
    labels: { member: name, plugin: plugin?.name ?? '', version: plugin?.version ?? '', placement: placement ?? '' },
    value: 1,
  }));
  const members: Family = { type: 'gauge', name: 'member_info', help: 'The members of each chain.', samples };
  for (const family of [members, ...verdictFamilies(chain)]) record(registry, family, common);

  for (const [member, metrics] of Object.entries(await chain.metrics())) {
    const plugin = programs.find(({ name }) => name === member)?.plugin?.name ?? member;
    for (const metric of metrics) {
      try {
        record(registry, { ...metric, name: `${plugin}_${metric.name}` }, common);
      } catch (error) {
        log.warn(
          { ...common, plugin, metric: metric?.name, err: error },
          `An invalid metric of ${plugin} is left out.`,
        );
      }
    }
  }
}

export async function renderMetrics(state: ServiceState, log: Log): Promise<string> {
  const registry = new Registry();
  for (const family of reloadFamilies(state.reloads)) record(registry, family);
  const readings = [...state.chains()].map(async ([name, chain]) => {
    let up = chain !== undefined;
    try {
      if (chain) await recordChain(registry, chain, log);
    } catch (error) {
      up = false;
      log.warn({ interface: name, err: error }, `The metrics of ${name} could not be read.`);
    }
    const help = 'Whether the interface exists and runs its configured chain.';
    record(registry, single('gauge', 'chain_up', help, Number(up)), { interface: name });
  });
  await Promise.all(readings);
  return registry.metrics();
}
