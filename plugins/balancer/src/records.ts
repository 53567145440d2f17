/** The layouts and enumerations of bpf/records.h. A list's order gives its numbers. */

/** Changes whenever the meaning of a map that outlives a replacement does. */
export const FORMAT = 1;

export const LEDGER = { format: 0, nextSlot: 4, secret: 8, inSkbMode: 40 } as const;

export const ENDPOINT = {
  size: 64,
  address: 0,
  selector: 16,
  roles: 20,
  mode: 21,
  scheduler: 22,
  passesWhenDown: 23,
  ringStart: 24,
  ringSize: 28,
  timeout: 32,
  place: 36,
  express: 40,
  turn: 56,
} as const;

export const BACKEND = {
  size: 128,
  macs: 0,
  refreshAt: 12,
  address: 16,
  source: 32,
  sourceMask: 48,
  longest: 52,
  port: 54,
  service: 56,
  route: 60,
  standing: 61,
  ipv6: 62,
  masquerades: 63,
  gateway: 64,
  ifindex: 80,
  gatewayIpv6: 84,
  resolvedRoute: 85,
  health: 86,
  failure: 87,
  probedAt: 88,
  identity: 96,
} as const;

export const RING_CHUNK = 32;
export const FLOW_WAYS = 8;
/** LONGEST_TIMEOUT in bpf/flows.h. */
export const LONGEST_TIMEOUT = 7200;

export const ROLE = { service: 1, backend: 2, noFragments: 4, tunnelVip: 8 } as const;
export const PROTOCOL = { tcp: 6, udp: 17 } as const;
export const SCHEDULERS = ['maglev', 'round-robin', 'per-packet'] as const;
export const ROUTES = ['transmit', 'redirect', 'kernel', 'local', 'none'] as const;
export const STANDINGS = ['active', 'draining', 'down'] as const;
export const HEALTHS = ['unknown', 'up', 'down'] as const;

export type Route = (typeof ROUTES)[number];
export type HealthState = (typeof HEALTHS)[number];

/** Why a probe failed. A record holds the place in this list plus 1. */
export const FAILURES = {
  timeout: 'no answer in time',
  refused: 'the port is closed',
  unreachable: 'no route or no neighbour leads to it',
  answer: 'the answer was not the expected one',
  path:
    'it answers at its own address but not at the VIP: check that it has the VIP, ' +
    'that it decapsulates (in ipip mode) and that its rp_filter is 0 or 2',
} as const;

export type Failure = keyof typeof FAILURES;

export const DROPS = {
  noBackend: 'no backend of the service takes new flows',
  noRoute: 'no route leads to the backend',
  fragment: 'fragments are not balanced',
  malformed: 'shorter than its headers say',
  tooBig: 'too big for the path, and no reply could be sent',
  noPort: 'no port was free for the translation',
  noRoom: 'the driver left no room for the outer header',
  unknownFlow: 'an ICMP error quoted a flow that has no translation',
} as const;

export const FIRST_EVENT = 16;
export const EVENTS = {
  tooBigReply: 'answered with "too big"',
  untracked: 'placed by hash alone, because the flow table was full',
  viaKernel: 'sent by the kernel rather than by XDP',
  icmpError: 'ICMP errors sent on to a backend',
  checksumFinished: 'had an offloaded checksum finished',
  reply: 'replies translated',
  decapsulated: 'decapsulated',
  passedWhileDown: 'passed to this host, because no backend takes new flows',
} as const;

export const keysOf = <Table extends object>(table: Table) => Object.keys(table) as (keyof Table)[];

/** The data path's clock. */
export const monotonicSeconds = (): number => Number(process.hrtime.bigint() / 1_000_000_000n);

export const powerOfTwoFrom = (least: number): number => 2 ** Math.ceil(Math.log2(Math.max(least, 1)));
