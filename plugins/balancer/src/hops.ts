/** How packets get to each backend. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Site } from '@xdpchain/core';
import type { NetworkInterface } from '@xdpchain/core/bpf';
import { addressBytes, isIPv6, macBytes, splitPrefix } from './address.js';
import { type KernelRoute, Network } from './network.js';
import { addressOf, type Backend, type Service } from './options.js';
import { BACKEND, ROUTES, type Route } from './records.js';

const NO_MAC = '00:00:00:00:00:00';
const NEVER = 0xffff_ffff;
const ANY_LENGTH = 0xffff;
const ETHERNET_MTU = 1500;

export interface Hop {
  /** The way once the neighbour is resolved. */
  route: Route;
  device: NetworkInterface;
  /** Undefined where the routing table has no say. */
  neighbour: string | undefined;
  mac: string | undefined;
  /** For the outer header or for masquerading: an address or a prefix. */
  source: string | undefined;
  /** It needs a source, and there is none. */
  lacksSource: boolean;
  masquerades: boolean;
  /** The longest packet from a client that fits. */
  longest: number;
  followsRoutes: boolean;
}

export const overheadOf = (address: string): number => (isIPv6(address) ? 40 : 20);

/** A sandbox that names no interface is told `lo`, whose routes and MTU say nothing of a real link. */
export const isStandIn = (site: Site): boolean => site.sandbox && site.interface.loopback;

export function currentRoute({ route, mac }: Hop): Route {
  return mac === undefined && (route === 'transmit' || route === 'redirect') ? 'kernel' : route;
}

export class Hops {
  readonly network: Network;
  readonly #own: NetworkInterface;

  constructor(
    readonly site: Site,
    readonly inSkbMode: boolean,
  ) {
    this.network = new Network(site.namespace);
    this.#own = this.network.device(site.interface.index) ?? site.interface;
  }

  find(service: Service, backend: Backend): Hop {
    const address = addressOf(service, backend);
    const way = this.#findWay(service, backend);
    const { route, device } = way;
    const masquerades =
      service.mode === 'nat' &&
      route !== 'local' &&
      (service.masquerade ?? (route === 'transmit' && (!isStandIn(this.site) || service.source !== undefined)));
    const needsSource = masquerades || (service.mode === 'ipip' && route !== 'local');
    const source = needsSource ? (service.source ?? this.ownAddress(address, service.vip)) : undefined;
    const lacksSource = needsSource && source === undefined && !this.site.sandbox;
    const mtu = service.mtu ?? way.mtu;
    // What came in fits a path as wide. Checking anyway would refuse the merged segments of skb mode.
    const fitsAll = service.mode !== 'ipip' && service.mtu === undefined && mtu >= this.#own.mtu;
    const longest = fitsAll ? ANY_LENGTH : mtu - (service.mode === 'ipip' ? overheadOf(address) : 0);
    return {
      route: lacksSource ? 'none' : route,
      device,
      neighbour: way.neighbour,
      mac: way.mac,
      source,
      lacksSource,
      masquerades,
      longest: Math.min(longest, ANY_LENGTH),
      followsRoutes: way.followsRoutes && !lacksSource && !this.site.sandbox,
    };
  }

  /** An address of `device`, of the family of `like`: the one that the kernel would use towards `peer`, if it is there. */
  addressOn(device: NetworkInterface, like: string, peer: string, vip: string): string | undefined {
    const fit = this.network.addressesOf(device.index).filter((own) => isIPv6(own) === isIPv6(like) && own !== vip);
    return fit.length > 1 ? (fit.find((own) => own === this.network.route(peer)?.source) ?? fit[0]) : fit[0];
  }

  /** The interface's address for packets to `peer`, or else whichever the kernel would use. */
  ownAddress(peer: string, vip: string): string | undefined {
    const own = this.addressOn(this.#own, peer, peer, vip);
    return own ?? (isStandIn(this.site) ? undefined : this.network.route(peer)?.source);
  }

  /** Asks for the neighbours that are unknown or stale, and returns the unknown ones. */
  solicit(hops: Iterable<Hop>): Hop[] {
    const distinct = new Map([...hops].map((hop) => [`${hop.device.index} ${hop.neighbour}`, hop]));
    return [...distinct.values()].filter(({ device, neighbour }) => {
      if (neighbour === undefined || device.mac?.length !== NO_MAC.length) return false;
      const known = this.network.neighbour(device.index, neighbour);
      if (!known || known.stale) this.network.solicit(device.index, neighbour);
      return !known;
    });
  }

  /** Solicits, and waits a moment for the answers. The kernel carries the packets of backends that are late. */
  async resolve(hops: Iterable<Hop>): Promise<void> {
    let unknown = this.solicit(hops);
    for (let pause = 1; unknown.length > 0 && pause <= 128; pause *= 2) {
      await sleep(pause);
      this.network.forgetNeighbours();
      unknown = unknown.filter(({ device, neighbour = '' }) => !this.network.neighbour(device.index, neighbour));
    }
  }

  #findWay(service: Service, backend: Backend) {
    const own = this.#own;
    const standIn = isStandIn(this.site);
    const mtu = standIn ? ETHERNET_MTU : own.mtu;
    const fixed = (route: Route, mac?: string) => ({
      route,
      device: own,
      neighbour: undefined as string | undefined,
      mac,
      mtu,
      followsRoutes: false,
    });
    const nextHop = backend.nextHop ?? service.nextHop;
    if (service.mode === 'local') return fixed('local');
    if (nextHop || standIn) return fixed('transmit', nextHop ?? NO_MAC);
    const found = this.network.route(addressOf(service, backend));
    if (!found) return { ...fixed('none'), followsRoutes: true };
    if (found.local) return fixed('local');
    const { device, neighbour } = found;
    const mac = this.network.neighbour(device.index, neighbour)?.mac ?? (this.site.sandbox ? NO_MAC : undefined);
    return { route: this.#routeThrough(found), device, neighbour, mac, mtu: found.mtu, followsRoutes: true };
  }

  #routeThrough({ device }: KernelRoute): Route {
    if (device.index === this.#own.index) return 'transmit';
    return this.site.sandbox || (!this.inSkbMode && this.network.takesXdpFrames(device)) ? 'redirect' : 'kernel';
  }
}

/** The record may be live, so the route, which says how to read the rest, goes last. */
export function writeHop(record: Buffer, hop: Hop): void {
  const padded = (address: string | undefined) => Buffer.concat(address ? [addressBytes(address)] : [], 16);
  const source = hop.source ? splitPrefix(hop.source) : undefined;
  if (hop.mac) record.set(Buffer.concat([macBytes(hop.mac), macBytes(hop.device.mac ?? NO_MAC)], 12), BACKEND.macs);
  if (source) record.set(padded(source.address), BACKEND.source);
  record.writeUInt32BE(2 ** Math.min(source?.freeBits ?? 0, 32) - 1, BACKEND.sourceMask);
  record.writeUInt16LE(hop.longest, BACKEND.longest);
  record[BACKEND.masquerades] = Number(hop.masquerades);
  record.set(padded(hop.neighbour), BACKEND.gateway);
  record[BACKEND.gatewayIpv6] = Number(isIPv6(hop.neighbour ?? ''));
  record.writeUInt32LE(hop.route === 'none' ? 0 : hop.device.index, BACKEND.ifindex);
  record[BACKEND.resolvedRoute] = ROUTES.indexOf(hop.route);
  record.writeUInt32LE(hop.followsRoutes ? 0 : NEVER, BACKEND.refreshAt);
  record[BACKEND.route] = ROUTES.indexOf(currentRoute(hop));
}
