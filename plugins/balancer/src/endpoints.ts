/** Lays out the endpoint table that bpf/endpoints.h searches. */
import { addressBytes, isIPv6 } from './address.js';
import { ENDPOINT, powerOfTwoFrom } from './records.js';

const MAX_PROBES = 6;
const GOLDEN_RATIO = 0x9e37_79b9_7f4a_7c15n;
const ATTEMPTS_PER_SIZE = 8;

const wrap = (value: bigint) => BigInt.asUintN(64, value);

export interface Endpoint {
  /** The address and the selector, as the record starts. */
  readonly key: Buffer;
  roles: number;
  /** Its index in the table, once that is laid out. */
  place: number;
}

export class EndpointTable {
  readonly #endpoints = new Map<string, Endpoint>();

  add(address: string, port: number, protocol: number, role: number): Endpoint {
    const name = `${address} ${port} ${protocol}`;
    const endpoint = this.#endpoints.get(name) ?? { key: Buffer.alloc(ENDPOINT.roles), roles: 0, place: 0 };
    addressBytes(address).copy(endpoint.key);
    endpoint.key.set([port >> 8, port & 0xff, protocol, Number(isIPv6(address))], ENDPOINT.selector);
    endpoint.roles |= role;
    this.#endpoints.set(name, endpoint);
    return endpoint;
  }

  /** Gives each endpoint its place. Tries multipliers, then larger tables, until no search is long. */
  layOut(): { size: number; multiplier: bigint } {
    const endpoints = [...this.#endpoints.values()].map((endpoint) => ({ endpoint, folded: fold(endpoint.key) }));
    let multiplier = GOLDEN_RATIO;
    for (let size = powerOfTwoFrom(Math.max(64, endpoints.length * 4)); ; size *= 2) {
      for (let attempt = 0; attempt < ATTEMPTS_PER_SIZE; attempt++) {
        multiplier = wrap(multiplier * GOLDEN_RATIO);
        const taken = new Uint8Array(size);
        const fits = endpoints.every(({ endpoint, folded }) => {
          const start = Number(wrap(folded * multiplier) >> 40n);
          for (let probe = 0; probe < MAX_PROBES; probe++) {
            endpoint.place = (start + probe) % size;
            if (taken[endpoint.place]) continue;
            taken[endpoint.place] = 1;
            return true;
          }
          return false;
        });
        if (fits) return { size, multiplier };
      }
      if (size >= 2 ** 22) throw new Error('The addresses of the services collide in every table that was tried');
    }
  }

  write(table: Buffer): void {
    for (const { key, roles, place } of this.#endpoints.values()) {
      key.copy(table, place * ENDPOINT.size);
      table[place * ENDPOINT.size + ENDPOINT.roles] = roles;
      table.writeUInt32LE(place, place * ENDPOINT.size + ENDPOINT.place);
    }
  }
}

function fold(key: Buffer): bigint {
  const selector = BigInt(key.readUInt32LE(ENDPOINT.selector));
  const sum = wrap(key.readBigUInt64LE(0) + (selector << 32n) + key.readBigUInt64LE(8) * GOLDEN_RATIO);
  return sum ^ (sum >> 32n);
}
