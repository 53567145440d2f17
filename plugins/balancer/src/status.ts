/** What `balancer status` shows, and the metrics made from it. */
import type { Metric, PluginMember } from '@xdpchain/core';
import { macText } from './address.js';
import { countLiveFlows } from './flow-table.js';
import {
  addressOf,
  type BalancerOptions,
  type Health,
  isDraining,
  type Options,
  portOf,
  type Service,
} from './options.js';
import {
  BACKEND,
  DROPS,
  EVENTS,
  FAILURES,
  FIRST_EVENT,
  FLOW_WAYS,
  type HealthState,
  keysOf,
  monotonicSeconds,
  ROUTES,
  type Route,
} from './records.js';
import { healthOf, isAllDown, type LiveBackend, Tables } from './tables.js';

export type Member = PluginMember<Options, BalancerOptions>;

export interface BackendStatus {
  name: string;
  address: string;
  port: number;
  weight: number;
  draining: boolean;
  /** `unknown` without probes, or before their first verdict. Such a backend takes flows. */
  health: HealthState;
  /** Why the last probe failed, if it did. */
  failure: string | null;
  secondsSinceProbe: number | null;
  /** It has health probes, and no process is running them. */
  unprobed: boolean;
  route: Route;
  /** The MAC address to which XDP sends its packets. */
  nextHop: string | null;
  packets: number;
  /** Of the clients' IP packets, before any encapsulation. */
  bytes: number;
  flows: number;
  activeFlows: number;
}

export interface ServiceStatus extends Pick<Service, 'vip' | 'port' | 'proto' | 'mode' | 'scheduler'> {
  name: string;
  allDown: boolean;
  backends: BackendStatus[];
}

export interface BalancerStatus {
  services: ServiceStatus[];
  flows: { active: number; capacity: number };
  drops: Record<keyof typeof DROPS, number>;
  events: Record<keyof typeof EVENTS, number>;
}

export function failureOf({ record }: LiveBackend): string | null {
  return Object.values(FAILURES)[record.readUInt8(BACKEND.failure) - 1] ?? null;
}

export function routeOf({ record }: LiveBackend): Pick<BackendStatus, 'route' | 'nextHop'> {
  const route = ROUTES[record.readUInt8(BACKEND.route)] ?? 'none';
  const isDirect = route === 'transmit' || route === 'redirect';
  return { route, nextHop: isDirect ? macText(record.subarray(BACKEND.macs, BACKEND.macs + 6)) : null };
}

function secondsSinceProbe({ record }: LiveBackend): number | null {
  const probedAt = record.readUInt32LE(BACKEND.probedAt);
  return probedAt === 0 ? null : Math.max(0, monotonicSeconds() - probedAt);
}

/** It has probes, and none has ended for a few intervals. */
export function isUnprobed(health: Health | undefined, backend: LiveBackend): boolean {
  return !!health && (secondsSinceProbe(backend) ?? Infinity) > 3 * (health.interval + 2 * health.timeout) + 2;
}

export function readStatus(member: Member): BalancerStatus {
  const traffic = member.map<number, Record<'packets' | 'bytes' | 'flows', bigint>[]>('traffic');
  const events = member.map<number, bigint[]>('events');
  const flows = member.map('flows');
  const live = countLiveFlows(flows);
  const counted = <Name extends string>(names: Name[], first: number) =>
    Object.fromEntries(names.map((name, index) => [name, Number(events.sum(first + index))])) as Record<Name, number>;

  const describe = (service: Service, backend: LiveBackend): BackendStatus => {
    const counters = traffic.sum(backend.slot);
    return {
      name: backend.name,
      address: addressOf(service, backend.options),
      port: portOf(service, backend.options),
      weight: backend.options.weight,
      draining: isDraining(backend.options),
      health: healthOf(backend),
      failure: failureOf(backend),
      secondsSinceProbe: secondsSinceProbe(backend),
      unprobed: isUnprobed(service.health, backend),
      ...routeOf(backend),
      packets: Number(counters?.packets ?? 0),
      bytes: Number(counters?.bytes ?? 0),
      flows: Number(counters?.flows ?? 0),
      activeFlows: live[backend.slot] ?? 0,
    };
  };
  return {
    services: Tables.of(member).services.map((service) => {
      const { vip, port, proto, mode, scheduler } = service.options;
      const backends = service.backends.map((backend) => describe(service.options, backend));
      return { name: service.name, vip, port, proto, mode, scheduler, allDown: isAllDown(service), backends };
    }),
    flows: { active: live.reduce((sum, count) => sum + count, 0), capacity: flows.info.maxEntries * FLOW_WAYS },
    drops: counted(keysOf(DROPS), 0),
    events: counted(keysOf(EVENTS), FIRST_EVENT),
  };
}

export function metricsOf({ services, flows, drops, events }: BalancerStatus): Metric[] {
  const byBackend = (read: (backend: BackendStatus) => number | boolean) =>
    services.flatMap(({ name, backends }) =>
      backends.map((backend) => ({ labels: { service: name, backend: backend.name }, value: Number(read(backend)) })),
    );
  const byLabel = (label: string, counts: Record<string, number>) =>
    Object.entries(counts).map(([name, value]) => ({ labels: { [label]: name }, value }));
  const metric = (type: Metric['type'], name: string, help: string, samples: Metric['samples'], headline = false) => ({
    type,
    name,
    help,
    samples,
    headline,
  });
  const allDown = Object.fromEntries(services.map(({ name, allDown }) => [name, Number(allDown)]));
  const isUp = ({ health }: BackendStatus) => health !== 'down';
  const field = (name: 'packets' | 'bytes' | 'flows' | 'activeFlows' | 'draining') =>
    byBackend((backend) => backend[name]);
  return [
    metric('counter', 'packets_total', 'Packets sent to a backend', field('packets'), true),
    metric('counter', 'bytes_total', 'Bytes of IP packets sent to a backend', field('bytes')),
    metric('counter', 'flows_total', 'Flows given to a backend', field('flows')),
    metric('gauge', 'active_flows', 'Live flows of a backend', field('activeFlows'), true),
    metric('gauge', 'backend_up', '0 if probes have found the backend down', byBackend(isUp), true),
    metric('gauge', 'backend_draining', '1 if the backend takes no new flows', field('draining')),
    metric('gauge', 'service_all_down', '1 if no backend is fit to take a new flow', byLabel('service', allDown)),
    metric('gauge', 'flow_capacity', 'Places in the flow table', [{ value: flows.capacity }]),
    metric('counter', 'drops_total', 'Dropped packets', byLabel('reason', drops), true),
    metric('counter', 'events_total', 'Packets that took an unusual path', byLabel('event', events)),
  ];
}
