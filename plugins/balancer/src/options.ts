/** The plugin's options, and the names by which services and backends are known. */
import { z } from 'zod';
import { addressBytes, canonicalAddress, isIPv6, splitPrefix, withPort } from './address.js';
import { LONGEST_TIMEOUT } from './records.js';
import { isPrime, MAX_RING_ENTRIES, ringCapacity } from './ring.js';

export const MODES = ['ipip', 'l2', 'nat', 'local'] as const;
export const SCHEDULERS = ['maglev', 'round-robin'] as const;
export const PROBES = ['tcp', 'http', 'udp'] as const;

const MAX_SERVICES = 8192;
const MAX_BACKENDS = 16_384;

function choice<const Words extends readonly [string, ...string[]]>(words: Words) {
  const tidy = (word: Words[number]) => (typeof word === 'string' ? word.trim().toLowerCase() : word);
  return z.preprocess(tidy, z.enum(words));
}

/** Text that `read` turns into its one spelling, or refuses. */
function spelled(expected: string, read: (text: string) => string | undefined) {
  return z
    .string({ error: `expected ${expected}` })
    .max(100)
    .transform((text, context) => {
      const value = read(text.trim().toLowerCase());
      if (value === undefined) context.addIssue(`${JSON.stringify(text)} is not ${expected}`);
      return value ?? z.NEVER;
    });
}

function readUnicast(text: string): string | undefined {
  const address = canonicalAddress(text);
  if (!address || address.startsWith('::ffff:') || address === '::') return undefined;
  const [first = 0] = addressBytes(address);
  return (isIPv6(address) ? first === 0xff : first === 0 || first >= 224) ? undefined : address;
}

function readSource(text: string): string | undefined {
  const [, start = '', length = ''] = /^([^/]*)(\/\d{1,3})?$/.exec(text) ?? [];
  const address = readUnicast(start);
  if (!address) return undefined;
  const { freeBits } = splitPrefix(address + length);
  const bytes = addressBytes(address);
  const isFirst = bytes.readUInt32BE(bytes.length - 4) % 2 ** Math.min(freeBits, 32) === 0;
  return freeBits >= 0 && freeBits < bytes.length * 8 && isFirst ? address + (freeBits ? length : '') : undefined;
}

export function portRange(text: string): [first: number, last: number] {
  const [first = 0, last = 0] = text.split('-').map(Number);
  return [first, last];
}

function readPortRange(text: string): string | undefined {
  const [first, last] = portRange(text);
  return /^\d+ *- *\d+$/.test(text) && first >= 1 && first <= last && last <= 65535 ? `${first}-${last}` : undefined;
}

const address = spelled('a unicast IPv4 or IPv6 address', readUnicast);
const mac = spelled('a MAC address such as "02:00:00:00:00:fe"', (text) =>
  /^[\da-f]{2}([:-][\da-f]{2}){5}$/.test(text) ? text.replaceAll('-', ':') : undefined,
);
const port = z.int().min(1).max(65535);
const seconds = z.number().min(0.05).max(3600);
const timeout = z.int().min(1).max(LONGEST_TIMEOUT);
const headerText = z.string().trim().max(1024);

const health = z.strictObject({
  type: choice(PROBES),
  port: port.optional(),
  interval: seconds.default(2),
  timeout: seconds.default(1),
  rise: z.int().min(1).max(100).default(2),
  fall: z.int().min(1).max(100).default(3),
  direct: z.boolean().optional(),
  path: headerText.regex(/^\/[!-~]*$/, 'expected a path that starts with / and has no spaces').optional(),
  host: headerText.regex(/^[!-~]+$/, 'expected a host name').optional(),
  status: z.int().min(100).max(599).optional(),
  send: z.string().min(1).max(256).optional(),
  expect: z.string().max(256).optional(),
});

const backend = z.strictObject({
  address: address.optional(),
  port: port.optional(),
  weight: z.int().min(0).max(1000).default(1),
  drain: z.boolean().optional(),
  nextHop: mac.optional(),
});

export const serviceKey = z.object({ vip: address, port, proto: choice(['tcp', 'udp']).default('tcp') });

const plainService = z.strictObject({
  ...serviceKey.shape,
  mode: choice(MODES).default('ipip'),
  scheduler: choice(SCHEDULERS).default('maglev'),
  perPacket: z.boolean().optional(),
  tableSize: z.int().min(251).max(1_048_573).refine(isPrime, 'expected a prime, such as 65537').optional(),
  source: spelled('an address, or a prefix such as 172.16.0.0/16', readSource).optional(),
  masquerade: z.boolean().optional(),
  nextHop: mac.optional(),
  mtu: z.int().min(576).max(65535).optional(),
  timeout: timeout.optional(),
  whenAllDown: choice(['drop', 'pass', 'spread']).default('drop'),
  health: health.optional(),
  backends: z.array(backend).max(MAX_BACKENDS).default([]),
});

export type Service = z.output<typeof plainService>;
export type Backend = z.output<typeof backend>;
export type Health = z.output<typeof health>;

export const translates = (service: Service): boolean => service.mode === 'nat' || service.mode === 'local';
export const addressOf = (service: Service, backend: Partial<Backend>): string => backend.address ?? service.vip;
export const portOf = (service: Service, backend: Partial<Backend>): number => backend.port ?? service.port;
export const isDraining = (backend: Backend): boolean => backend.drain === true || backend.weight === 0;

export function serviceName(service: Pick<Service, 'vip' | 'port' | 'proto'>): string {
  return `${withPort(service.vip, service.port)}/${service.proto}`;
}

export function backendName(service: Service, backend: Backend): string {
  return withPort(addressOf(service, backend), translates(service) ? portOf(service, backend) : undefined);
}

type Problem = [path: (string | number)[], message: string];

function* backendProblems(service: Service, backend: Backend): Generator<Problem> {
  const { mode, source } = service;
  const target = addressOf(service, backend);
  if (!backend.address && mode !== 'local') yield [['address'], `a backend needs an address in ${mode} mode`];
  if (backend.nextHop && mode === 'local') yield [['nextHop'], 'local mode has no next hop'];
  if (!translates(service) && portOf(service, backend) !== service.port) {
    yield [['port'], `${mode} mode can't change the port: remove it, or use nat mode`];
  }
  if (translates(service) && isIPv6(target) !== isIPv6(service.vip)) {
    yield [['address'], `${mode} mode needs a backend of the VIP's address family; ipip mode can mix them`];
  } else if (source && isIPv6(source) !== isIPv6(target)) {
    yield [['address'], `${target} is not of the address family of the source, ${source}`];
  }
}

function* serviceProblems(service: Service): Generator<Problem> {
  const { mode, health } = service;
  if (service.perPacket && (service.proto !== 'udp' || service.scheduler !== 'round-robin')) {
    yield [['perPacket'], 'perPacket needs proto: udp and scheduler: round-robin'];
  }
  if (service.tableSize && service.scheduler !== 'maglev')
    yield [['tableSize'], 'tableSize is for the maglev scheduler'];
  if ((service.tableSize ?? Infinity) < service.backends.length) {
    yield [['tableSize'], `the table is too small for ${service.backends.length} backends`];
  }
  if (service.masquerade !== undefined && mode !== 'nat') yield [['masquerade'], 'masquerade is for nat mode'];
  if (mode === 'nat' && service.source?.includes('/')) yield [['source'], 'nat mode takes one address, not a prefix'];
  for (const [key, type] of Object.entries({
    path: 'http',
    host: 'http',
    status: 'http',
    send: 'udp',
    expect: 'udp',
  })) {
    if (health && health[key as keyof Health] !== undefined && health.type !== type) {
      yield [['health', key], `${key} is for ${type} probes`];
    }
  }
  const names = new Set<string>();
  for (const [index, backend] of service.backends.entries()) {
    for (const [path, message] of backendProblems(service, backend)) yield [['backends', index, ...path], message];
    const name = backendName(service, backend);
    if (names.has(name)) yield [['backends', index], `${name} is listed twice; give it a weight instead`];
    names.add(name);
  }
}

function* listProblems(services: Service[]): Generator<Problem> {
  const names = new Set<string>();
  let backends = 0;
  let entries = 0;
  for (const [index, service] of services.entries()) {
    for (const [path, message] of serviceProblems(service)) yield [[index, ...path], message];
    const name = serviceName(service);
    if (names.has(name)) yield [[index], `${name} is listed twice`];
    names.add(name);
    backends += service.backends.length;
    entries += ringCapacity(service);
  }
  if (backends > MAX_BACKENDS) yield [[], `${backends} backends are more than the limit of ${MAX_BACKENDS}`];
  if (entries > MAX_RING_ENTRIES) {
    yield [[], `the scheduling tables need ${entries} entries, and the limit is ${MAX_RING_ENTRIES}: lower tableSize`];
  }
}

const services = z
  .array(plainService)
  .max(MAX_SERVICES)
  .superRefine(
    (list, context) => {
      for (const [path, message] of listProblems(list)) context.addIssue({ code: 'custom', path, message });
    },
    { when: ({ issues }) => issues.length === 0 },
  );

export const options = z.strictObject({
  services: services.default([]),
  flows: z.int().min(8).max(67_108_864).default(262_144),
  natFlows: z.int().min(1024).max(8_388_608).default(65_536),
  natPorts: spelled('a range of ports such as 1024-32767', readPortRange).default('1024-32767'),
  decapsulate: z.array(address).max(MAX_SERVICES).default([]),
});

export type Options = z.output<typeof options>;
export type BalancerOptions = z.input<typeof options>;
export type ServiceOptions = z.input<typeof plainService>;
export type BackendOptions = z.input<typeof backend>;
