/** Changes to the options, as pure functions. */
import { XdpchainError } from '@xdpchain/core';
import type { z } from 'zod';
import { canonicalAddress, splitPort, withPort } from './address.js';
import {
  addressOf,
  type Backend,
  type BackendOptions,
  backendName,
  type Options,
  portOf,
  type Service,
  type ServiceOptions,
  options as schema,
  serviceKey,
  serviceName,
} from './options.js';

/** `192.0.2.80:443/tcp`, `[2001:db8::80]:53/udp`, or the same as fields. The protocol is TCP unless it is given. */
export type ServiceRef = string | Pick<ServiceOptions, 'vip' | 'port' | 'proto'>;
/** `203.0.113.1`, `203.0.113.1:8080`, `[2001:db8::1]:8080`, `:8080`, or the same as fields. */
export type BackendRef = string | Pick<BackendOptions, 'address' | 'port'>;
export type BackendRefs = BackendRef | readonly BackendRef[];
/** With `health: null`, the service's probes end. */
export type ServiceChange = Omit<ServiceOptions, 'health'> & { health?: ServiceOptions['health'] | null };

type Place = Pick<BackendOptions, 'address' | 'port'>;

function checked<Schema extends z.ZodType>(schema: Schema, value: unknown, context = ''): z.output<Schema> {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const problems = result.error.issues.slice(0, 3).map(({ path, message, code }) => {
    const key = path.findLast((part) => typeof part === 'string');
    return code === 'custom' || !key ? message : `${key}: ${message}`;
  });
  throw new XdpchainError('USAGE', `${context}${problems.join('; ')}.`);
}

export function parseService(reference: ServiceRef): Pick<Service, 'vip' | 'port' | 'proto'> {
  if (typeof reference !== 'string') return checked(serviceKey, reference);
  const [endpoint = '', ...proto] = reference.trim().split('/');
  const { address: vip, port } = splitPort(endpoint);
  const context = `${JSON.stringify(reference)} is not a service such as 192.0.2.80:443/tcp or [2001:db8::80]:53/udp`;
  if (vip === undefined || port === undefined) throw new XdpchainError('USAGE', `${context}.`);
  return checked(serviceKey, { vip, port, proto: proto.length ? proto.join('/') : undefined }, `${context}: `);
}

export function parseBackend(reference: BackendRef): Place {
  const { address, port } = typeof reference === 'string' ? splitPort(reference.trim()) : (reference ?? {});
  const canonical = address === undefined ? undefined : canonicalAddress(address.trim());
  if (address === undefined ? port === undefined : canonical === undefined) {
    const message = `${JSON.stringify(reference)} is not a backend such as 203.0.113.1, [2001:db8::1]:8080 or :8080.`;
    throw new XdpchainError('USAGE', message);
  }
  return { address: canonical, port };
}

const some = (names: string[]) => names.slice(0, 8).join(', ') + (names.length > 8 ? ' and more' : '') || 'none';

/** Leaves out what is undefined, so that it overwrites nothing. */
function given<Fields extends object>(fields: Fields): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as Fields;
}

function findService(options: Options, reference: ServiceRef): Service {
  const name = serviceName(parseService(reference));
  const service = options.services.find((service) => serviceName(service) === name);
  if (service) return service;
  const message = `There is no service ${name} (found: ${some(options.services.map(serviceName))}).`;
  throw new XdpchainError('BALANCER_NO_SERVICE', message);
}

const keyOf = (service: Service, backend: Pick<Backend, 'address' | 'port'>) =>
  `${addressOf(service, backend)} ${portOf(service, backend)}`;

/** An address without a port stands for every backend at that address. */
function backendsAt(service: Service, { address = service.vip, port }: Place): Backend[] {
  return service.backends.filter(
    (backend) => addressOf(service, backend) === address && (port === undefined || portOf(service, backend) === port),
  );
}

function findBackends(service: Service, references: BackendRefs): Set<Backend> {
  const found = [references]
    .flat()
    .map(parseBackend)
    .flatMap(({ address = service.vip, port }) => {
      const matches = backendsAt(service, { address, port });
      if (matches.length > 0) return matches;
      const known = some(service.backends.map((backend) => backendName(service, backend)));
      const message = `${serviceName(service)} has no backend ${withPort(address, port)} (found: ${known}).`;
      throw new XdpchainError('BALANCER_NO_BACKEND', message);
    });
  return new Set(found);
}

function withBackends(options: Options, service: Service, backends: Backend[]): Options {
  return { ...options, services: options.services.map((each) => (each === service ? { ...service, backends } : each)) };
}

export function add(options: Options, { backends = [], ...settings }: ServiceChange): Options {
  const key = parseService(settings);
  const before = options.services.find((service) => serviceName(service) === serviceName(key));
  const service = { ...before, ...given(settings), ...key } as Service;
  if (settings.health === null) delete service.health;
  const merged = new Map<string, BackendOptions>(before?.backends.map((backend) => [keyOf(service, backend), backend]));
  for (const backend of backends) {
    if (typeof backend !== 'object') throw new XdpchainError('USAGE', 'Give each backend to add as { address, port }.');
    const named = parseBackend(backend);
    const known = before && named.port === undefined ? backendsAt(before, named) : [];
    for (const { address, port } of known.length > 0 ? known : [named]) {
      const place = given({ address, port });
      const name = keyOf(service, place);
      merged.set(name, given({ ...merged.get(name), drain: undefined, ...given(backend), ...place }));
    }
  }
  const after = { ...service, backends: [...merged.values()] };
  const services = before
    ? options.services.map((each) => (each === before ? after : each))
    : [...options.services, after];
  return checked(schema, { ...options, services });
}

export function remove(options: Options, reference: ServiceRef, backends?: BackendRefs): Options {
  const service = findService(options, reference);
  if (backends === undefined) return { ...options, services: options.services.filter((each) => each !== service) };
  const removed = findBackends(service, backends);
  const kept = service.backends.filter((backend) => !removed.has(backend));
  return withBackends(options, service, kept);
}

export function drain(options: Options, reference: ServiceRef, backends: BackendRefs): Options {
  const service = findService(options, reference);
  const drained = findBackends(service, backends);
  const marked = service.backends.map((backend) => (drained.has(backend) ? { ...backend, drain: true } : backend));
  return withBackends(options, service, marked);
}
