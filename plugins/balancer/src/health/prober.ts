/** Chooses and runs the probes that a backend's health calls for. */
import type { Site } from '@xdpchain/core';
import { withPort } from '../address.js';
import type { Hops } from '../hops.js';
import { addressOf, type Backend, type Health, portOf, type Service } from '../options.js';
import { type Outcome, probeHttp, probeTcp, probeUdp } from './direct.js';
import { PathProber, pathTo } from './forwarded.js';

export class Prober {
  #paths: Promise<PathProber> | undefined;

  constructor(readonly site: Site) {}

  /** A UDP server that gives no answer shows as `timeout`; whether that is a failure is for the caller to say. */
  async probe(hops: Hops, service: Service, backend: Backend, health: Health): Promise<Outcome> {
    const port = health.port ?? portOf(service, backend);
    const destination = { namespace: this.site.namespace, address: addressOf(service, backend), port };
    const hop = hops.find(service, backend);
    if (hop.route === 'none') return 'unreachable';
    const probeDirectly = (): Promise<Outcome> => {
      if (health.type === 'http') return probeHttp(destination, health, withPort(service.vip, service.port));
      return health.type === 'udp' ? probeUdp(destination, health) : probeTcp(destination, health);
    };
    const path = health.direct ? undefined : pathTo(hops, service, backend, hop);
    if (!path) {
      const outcome = await probeDirectly();
      return outcome === 'timeout' && hop.neighbour && !hop.mac ? 'unreachable' : outcome;
    }

    this.#paths ??= PathProber.open(this.site.namespace);
    const paths = await this.#paths;
    const outcome = await (health.type === 'udp'
      ? paths.udp(path, port, health)
      : paths.tcp(path, port, health.timeout));
    if (outcome === 'ok' && health.type === 'http') return probeDirectly();
    if (outcome !== 'timeout') return outcome;
    const atOwnAddress = await probeDirectly();
    // A TCP port that is closed at the backend's own address still shows that the host is there.
    const isThere =
      atOwnAddress === 'refused' ? health.type !== 'udp' : atOwnAddress === 'ok' || atOwnAddress === 'answer';
    return isThere ? 'path' : atOwnAddress;
  }

  async close(): Promise<void> {
    (await this.#paths?.catch(() => undefined))?.close();
  }
}
