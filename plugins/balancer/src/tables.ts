/** The options of a running member, joined to its records in the kernel. */
import { createHash } from 'node:crypto';
import type { MemberState } from '@xdpchain/core';
import type { BpfMap } from '@xdpchain/core/bpf';
import { type Backend, backendName, isDraining, type Options, type Service, serviceName } from './options.js';
import { BACKEND, ENDPOINT, HEALTHS, type HealthState, LEDGER, STANDINGS } from './records.js';
import { maglevRing, ringCapacity, roundRobinRing } from './ring.js';

type Maps = Pick<MemberState<unknown>, 'map'>;

export interface LiveBackend {
  readonly options: Backend;
  readonly name: string;
  readonly slot: number;
  /** Shared with the kernel, and valid only until the member is replaced. */
  readonly record: Buffer;
}

export interface LiveService {
  readonly options: Service;
  readonly name: string;
  readonly backends: readonly LiveBackend[];
}

export const memoryOf = (maps: Maps, name: string): Buffer => Buffer.from(maps.map(name).memory());
export const recordAt = (table: Buffer, size: number, index: number): Buffer =>
  table.subarray(index * size, (index + 1) * size);

export function identityOf(service: Service, backend: Backend): string {
  return createHash('sha256')
    .update(`${serviceName(service)} ${backendName(service, backend)}`)
    .digest('hex');
}

/** The slots that are in use, by identity. */
export function readSlots(backends: Buffer): Map<string, number> {
  const slots = new Map<string, number>();
  for (let slot = 0; slot * BACKEND.size < backends.length; slot++) {
    const identity = recordAt(backends, BACKEND.size, slot).subarray(BACKEND.identity);
    if (identity.readBigUInt64LE(0) !== 0n) slots.set(identity.toString('hex'), slot);
  }
  return slots;
}

export const healthOf = ({ record }: LiveBackend): HealthState =>
  HEALTHS[record.readUInt8(BACKEND.health)] ?? 'unknown';

/** No backend is fit to take a new flow. */
export const isAllDown = ({ backends }: LiveService): boolean =>
  backends.every((backend) => isDraining(backend.options) || healthOf(backend) === 'down');

const known = new WeakMap<BpfMap, Tables>();

export class Tables {
  readonly services: readonly LiveService[];
  readonly inSkbMode: boolean;
  readonly #endpoints: Buffer;
  readonly #rings: Uint16Array;

  /** Those of the member that runs now. Don't keep them across an `await`. */
  static of(member: MemberState<Options>): Tables {
    for (;;) {
      const backends = member.map('backends');
      const cached = known.get(backends);
      if (cached) return cached;
      const tables = new Tables(member.options, member);
      // Another process may have replaced the member between those reads.
      if (member.map('backends') === backends) known.set(backends, tables);
    }
  }

  constructor(options: Options, maps: Maps) {
    this.inSkbMode = memoryOf(maps, 'ledger')[LEDGER.inSkbMode] === 1;
    this.#endpoints = memoryOf(maps, 'endpoints');
    this.#rings = new Uint16Array(maps.map('rings').memory());
    const records = memoryOf(maps, 'backends');
    const slots = readSlots(records);
    this.services = options.services.map((service) => ({
      options: service,
      name: serviceName(service),
      backends: service.backends.flatMap((backend) => {
        const slot = slots.get(identityOf(service, backend));
        if (slot === undefined) return [];
        return {
          options: backend,
          name: backendName(service, backend),
          slot,
          record: recordAt(records, BACKEND.size, slot),
        };
      }),
    }));
  }

  /**
   * Makes the service's ring match its backends' health. A packet reads one entry, so it sees the old choice or the new
   * one. The ring is rewritten before any backend is marked down, so that flows which leave one have somewhere to go.
   */
  schedule(service: LiveService): void {
    const [first] = service.backends;
    if (!first) return;
    const ignoresHealth = service.options.whenAllDown === 'spread' && isAllDown(service);
    const isDown = (backend: LiveBackend) => !ignoresHealth && healthOf(backend) === 'down';
    const alive = service.backends.filter((backend) => !isDown(backend));
    for (const { options, record } of alive) {
      record[BACKEND.standing] = STANDINGS.indexOf(isDraining(options) ? 'draining' : 'active');
    }

    const candidates = alive
      .filter(({ options }) => !isDraining(options))
      .map(({ name, slot, options }) => ({ name, slot, weight: options.weight }));
    const isMaglev = service.options.scheduler === 'maglev';
    const ring = isMaglev ? maglevRing(candidates, ringCapacity(service.options)) : roundRobinRing(candidates);
    const endpoint = recordAt(this.#endpoints, ENDPOINT.size, first.record.readUInt32LE(BACKEND.service));
    const start = endpoint.readUInt32LE(ENDPOINT.ringStart);
    // One store for each entry, and one for the size: a bulk copy may write half of one.
    for (let index = 0; index < ring.length; index++) this.#rings[start + index] = ring[index] as number;
    new Uint32Array(endpoint.buffer, endpoint.byteOffset + ENDPOINT.ringSize, 1)[0] = ring.length;

    for (const { record } of service.backends.filter(isDown)) record[BACKEND.standing] = STANDINGS.indexOf('down');
  }
}
