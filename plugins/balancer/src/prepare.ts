/**
 * Turns options into a program. Services, backends and rings are in fresh maps, so they change in the same instant as
 * the program; flows, translations and counters are in maps that stay.
 */
import { randomBytes } from 'node:crypto';
import {
  type Companion,
  type LoadedObject,
  type Preparation,
  type PrepareContext,
  XdpchainError,
} from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import { addressBytes, isIPv6 } from './address.js';
import { type Endpoint, EndpointTable } from './endpoints.js';
import { resizeFlows } from './flow-table.js';
import { type Hop, Hops, isStandIn, writeHop } from './hops.js';
import {
  addressOf,
  type Backend,
  MODES,
  type Options,
  portOf,
  portRange,
  type Service,
  serviceName,
  translates,
} from './options.js';
import {
  BACKEND,
  ENDPOINT,
  FLOW_WAYS,
  FORMAT,
  LEDGER,
  PROTOCOL,
  powerOfTwoFrom,
  RING_CHUNK,
  ROLE,
  SCHEDULERS,
  STANDINGS,
} from './records.js';
import { ringCapacity } from './ring.js';
import { assignSlots, NO_SLOTS, type Slots } from './slots.js';
import { identityOf, memoryOf, readSlots, recordAt, Tables } from './tables.js';

const DEFAULT_TIMEOUT = { tcp: 900, udp: 60 };

type Context = PrepareContext<Options>;

interface Past {
  secret: Buffer;
  slots: Slots;
  backends?: Buffer;
  endpoints?: Buffer;
}

interface PlannedService {
  service: Service;
  endpoint: Endpoint;
  backends: { backend: Backend; identity: string }[];
}

function readPast({ previous }: Context): Past {
  if (!previous) return { secret: randomBytes(32), slots: NO_SLOTS };
  const ledger = memoryOf(previous, 'ledger');
  if (ledger.readUInt32LE(LEDGER.format) !== FORMAT) {
    const message = `The running balancer, version ${previous.version}, keeps its flows in another format. Unload it first.`;
    throw new XdpchainError('BALANCER_FORMAT', message);
  }
  const backends = memoryOf(previous, 'backends');
  const capacity = backends.length / BACKEND.size;
  return {
    secret: Buffer.from(ledger.subarray(LEDGER.secret, LEDGER.secret + 32)),
    slots: { taken: readSlots(backends), capacity, next: ledger.readUInt32LE(LEDGER.nextSlot) },
    backends,
    endpoints: memoryOf(previous, 'endpoints'),
  };
}

function planService(service: Service, table: EndpointTable, hops: Hops): PlannedService {
  const protocol = PROTOCOL[service.proto];
  for (const backend of translates(service) ? service.backends : []) {
    table.add(addressOf(service, backend), portOf(service, backend), protocol, ROLE.backend);
  }
  // Later fragments have no port, and on one of this host's own addresses they may belong to no service.
  const isOwn = service.mode === 'local' || (!isStandIn(hops.site) && hops.network.route(service.vip)?.local);
  if (!isOwn) table.add(service.vip, 0, protocol, ROLE.noFragments);
  return {
    service,
    endpoint: table.add(service.vip, service.port, protocol, ROLE.service),
    backends: service.backends.map((backend) => ({ backend, identity: identityOf(service, backend) })),
  };
}

/** Refuses only what is new, so that a lost address never blocks the change that deals with it. */
function findNewHops(planned: PlannedService[], past: Past, hops: Hops): Hop[] {
  return planned.flatMap(({ service, backends }) =>
    backends
      .filter(({ identity }) => !past.slots.taken.has(identity))
      .map(({ backend }) => {
        const hop = hops.find(service, backend);
        if (!hop.lacksSource) return hop;
        const family = isIPv6(addressOf(service, backend)) ? 'IPv6' : 'IPv4';
        const message = `${serviceName(service)} needs a source for packets to ${backend.address}, and ${hops.site.interface.name} has no ${family} address. Give it one, or set "source".`;
        throw new XdpchainError('BALANCER_NO_SOURCE', message);
      }),
  );
}

function writeService(record: Buffer, service: Service, ringStart: number): void {
  record[ENDPOINT.mode] = MODES.indexOf(service.mode);
  record[ENDPOINT.scheduler] = SCHEDULERS.indexOf(service.perPacket ? 'per-packet' : service.scheduler);
  record[ENDPOINT.passesWhenDown] = Number(service.whenAllDown === 'pass');
  record[ENDPOINT.express] = Number(!translates(service) && !service.perPacket);
  record.writeUInt32LE(ringStart, ENDPOINT.ringStart);
  record.writeUInt32LE(service.timeout ?? DEFAULT_TIMEOUT[service.proto], ENDPOINT.timeout);
}

function writeServices(loaded: LoadedObject, planned: PlannedService[], slots: Slots, past: Past, hops: Hops): void {
  const endpoints = memoryOf(loaded, 'endpoints');
  const records = memoryOf(loaded, 'backends');
  // Flows may still name a free slot.
  for (let at = BACKEND.standing; at < records.length; at += BACKEND.size) records[at] = STANDINGS.indexOf('down');
  let ringStart = 0;
  for (const { service, endpoint, backends } of planned) {
    const serviceRecord = recordAt(endpoints, ENDPOINT.size, endpoint.place);
    writeService(serviceRecord, service, ringStart);
    ringStart += ringCapacity(service);
    for (const { backend, identity } of backends) {
      const slot = slots.taken.get(identity) as number;
      const record = recordAt(records, BACKEND.size, slot);
      const address = addressOf(service, backend);
      addressBytes(address).copy(record, BACKEND.address);
      record[BACKEND.ipv6] = Number(isIPv6(address));
      record.writeUInt16BE(portOf(service, backend), BACKEND.port);
      record.writeUInt32LE(endpoint.place, BACKEND.service);
      record.write(identity, BACKEND.identity, 'hex');
      writeHop(record, hops.find(service, backend));

      if (!past.backends || !past.endpoints || !past.slots.taken.has(identity)) continue;
      const before = recordAt(past.backends, BACKEND.size, slot);
      if (service.health) before.copy(record, BACKEND.health, BACKEND.health, BACKEND.identity);
      const serviceBefore = recordAt(past.endpoints, ENDPOINT.size, before.readUInt32LE(BACKEND.service));
      serviceBefore.copy(serviceRecord, ENDPOINT.turn, ENDPOINT.turn);
    }
  }
}

async function clearCounters(traffic: BpfMap, slots: number[]): Promise<void> {
  const keys = new Uint8Array(Uint32Array.from(slots).buffer);
  await traffic.setBatch(keys, Buffer.alloc(slots.length * traffic.rawValueSize));
}

async function copyEntries(from: BpfMap, to: BpfMap): Promise<void> {
  for (const { keys, values } of from.rawBatches()) await to.setBatch(keys, values);
}

function companionsFor({ options, sandbox }: Context): Companion[] {
  const followsRoutes = options.services.some(({ mode, nextHop }) => mode !== 'local' && !nextHop);
  const companions: Companion[] = [];
  if (options.services.some(translates)) companions.push({ program: 'balancer_reply', direction: 'egress' });
  if (followsRoutes) companions.push({ program: 'balancer_send', direction: 'ingress' });
  return sandbox ? [] : companions;
}

export async function prepare(context: Context): Promise<Preparation> {
  const { options, sandbox } = context;
  const past = readPast(context);
  const inSkbMode = !sandbox && (context.mode === 'skb' || context.interface.loopback);
  const hops = new Hops(context, inSkbMode);
  const table = new EndpointTable();
  const planned = options.services.map((service) => planService(service, table, hops));
  for (const vip of options.decapsulate) table.add(vip, 0, 0, ROLE.tunnelVip);
  const { size, multiplier } = table.layOut();
  const identities = planned.flatMap(({ backends }) => backends.map(({ identity }) => identity));
  const slots = assignSlots(identities, past.slots);
  const newHops = findNewHops(planned, past, hops);
  const buckets = powerOfTwoFrom(options.flows / FLOW_WAYS);
  const ringEntries = options.services.reduce((sum, service) => sum + ringCapacity(service), 0);
  const anyTranslates = options.services.some(translates);
  const [firstPort, lastPort] = portRange(options.natPorts);

  return {
    companions: companionsFor(context),
    constants: {
      endpoint_multiplier: multiplier,
      flow_secret: past.secret.readBigUInt64LE(0),
      endpoint_mask: size - 1,
      bucket_mask: buckets - 1,
      // As the start of a MAC address, this is unicast and locally administered.
      handover_mark: ((past.secret.readUInt32LE(8) & ~1) | 2) >>> 0,
      first_nat_port: firstPort,
      nat_port_count: lastPort - firstPort + 1,
      translates: Number(anyTranslates),
      has_nat: Number(options.services.some(({ mode }) => mode === 'nat')),
      decapsulates: Number(options.decapsulate.length > 0),
      in_skb_mode: Number(hops.inSkbMode),
      borrows_mac: Number(isStandIn(context)),
    },
    mapSizes: {
      endpoints: size,
      backends: slots.capacity,
      rings: Math.floor(ringEntries / RING_CHUNK) + 1,
      flows: buckets,
      traffic: slots.capacity,
      translations: anyTranslates ? options.natFlows * 2 : 1,
    },
    freshMaps: ['endpoints', 'backends', 'rings', 'ledger'],
    migrations: {
      flows: resizeFlows,
      traffic: copyEntries,
      translations: (from, to) => (anyTranslates ? copyEntries(from, to) : undefined),
    },
    async fill(loaded) {
      if (!sandbox) await hops.resolve(newHops);
      const ledger = memoryOf(loaded, 'ledger');
      ledger.writeUInt32LE(FORMAT, LEDGER.format);
      ledger.writeUInt32LE(slots.next, LEDGER.nextSlot);
      past.secret.copy(ledger, LEDGER.secret);
      ledger[LEDGER.inSkbMode] = Number(hops.inSkbMode);
      table.write(memoryOf(loaded, 'endpoints'));
      writeServices(loaded, planned, slots, past, hops);
      const tables = new Tables(options, loaded);
      for (const service of tables.services) tables.schedule(service);
      const newSlots = [...slots.taken].filter(([identity]) => !past.slots.taken.has(identity)).map(([, slot]) => slot);
      await clearCounters(loaded.map('traffic'), newSlots);
    },
  };
}
