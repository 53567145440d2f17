/** The kernel's routes, neighbours and addresses. */
import {
  encodeAttribute,
  type Namespace,
  NetlinkFlag,
  NetlinkProtocol,
  type NetworkInterface,
  netlinkRequest,
  parseAttributes,
  xdpFeatures,
} from '@xdpchain/core/bpf';
import { addressBytes, addressText, isIPv6, macText } from './address.js';

const Request = { getAddress: 22, getRoute: 26, newNeighbour: 28, getNeighbour: 30 };
const RouteAttribute = { destination: 1, interface: 4, gateway: 5, source: 7, metrics: 8, via: 18 };
const NeighbourAttribute = { address: 1, mac: 2 };
const AddressAttribute = { address: 1, local: 2 };
const RouteType = { unicast: 1, local: 2 };
const METRIC_MTU = 2;
const NEIGHBOUR_USE = 1;
const NEIGHBOUR_STALE = 0x04;
const SCOPE_LINK = 253;
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EINVAL', 'EACCES', 'EOPNOTSUPP'];

const familyOf = (address: string) => (isIPv6(address) ? 10 : 2);
const codeOf = (error: unknown) => String((error as NodeJS.ErrnoException).code);

export interface KernelRoute {
  /** The address is one of this host's. */
  local: boolean;
  device: NetworkInterface;
  /** The router, or the address itself if it is on the link. */
  neighbour: string;
  source: string | undefined;
  mtu: number;
}

export interface Neighbour {
  mac: string;
  /** Nothing has confirmed it of late. */
  stale: boolean;
}

function remembered<Key, Value>(read: (key: Key) => Value): (key: Key) => Value {
  const known = new Map<Key, Value>();
  return (key) => (known.has(key) ? known : known.set(key, read(key))).get(key) as Value;
}

/** Asks for each thing once, when it is first wanted. Make a new one to see changes. */
export class Network {
  #neighbours: Map<string, Neighbour> | undefined;

  constructor(readonly namespace: Namespace) {}

  readonly device = remembered((index: number) => this.namespace.findInterface(index));

  /** Before Linux 6.3 the kernel doesn't say, and an XDP program on the device or its peer is the only sure sign. */
  readonly takesXdpFrames = remembered((device: NetworkInterface): boolean | undefined => {
    const features = this.namespace.run(() => xdpFeatures(device.index));
    if (features) return features.NDO_XMIT;
    return (device.kind === 'veth' ? this.namespace.peerOf(device) : device)?.xdp.native ? true : undefined;
  });

  /** Without the link-local ones, which no backend beyond the link could answer. */
  readonly addressesOf = remembered((index: number): string[] =>
    this.#request(Request.getAddress, NetlinkFlag.dump, Buffer.alloc(8)).flatMap(({ body }) => {
      const attributes = parseAttributes(body, 8);
      const bytes = attributes.get(AddressAttribute.local) ?? attributes.get(AddressAttribute.address);
      const isIp = bytes?.length === 4 || bytes?.length === 16;
      return isIp && body.readUInt32LE(4) === index && body[3] !== SCOPE_LINK ? [addressText(bytes)] : [];
    }),
  );

  readonly route = remembered((address: string): KernelRoute | undefined => {
    const body = this.#askRoute(address);
    if (!body || (body[7] !== RouteType.unicast && body[7] !== RouteType.local)) return undefined;
    const attributes = parseAttributes(body, 12);
    const device = this.device(attributes.get(RouteAttribute.interface)?.readUInt32LE(0) ?? 0);
    if (!device) return undefined;
    const gateway = attributes.get(RouteAttribute.gateway) ?? attributes.get(RouteAttribute.via)?.subarray(2);
    const source = attributes.get(RouteAttribute.source);
    const mtu = parseAttributes(attributes.get(RouteAttribute.metrics)).get(METRIC_MTU)?.readUInt32LE(0);
    return {
      local: body[7] === RouteType.local,
      device,
      neighbour: gateway ? addressText(gateway) : address,
      source: source && addressText(source),
      mtu: Math.min(mtu || Infinity, device.mtu),
    };
  });

  neighbour(ifindex: number, address: string): Neighbour | undefined {
    this.#neighbours ??= this.#readNeighbours();
    return this.#neighbours.get(`${ifindex} ${address}`);
  }

  forgetNeighbours(): void {
    this.#neighbours = undefined;
  }

  /** Has the kernel send ARP or neighbour solicitations. Never for a permanent entry, which this would make dynamic. */
  solicit(ifindex: number, address: string): void {
    const header = Buffer.alloc(12);
    header[0] = familyOf(address);
    header.writeUInt32LE(ifindex, 4);
    header[10] = NEIGHBOUR_USE;
    const attribute = encodeAttribute(NeighbourAttribute.address, addressBytes(address));
    try {
      this.#request(Request.newNeighbour, NetlinkFlag.create, header, attribute);
    } catch (error) {
      // The device has gone, or the table is full. The neighbour stays unresolved, which `status` shows.
      if (!['ENODEV', 'ENOBUFS', 'EINVAL'].includes(codeOf(error))) throw error;
    }
  }

  #askRoute(address: string): Buffer | undefined {
    const bytes = addressBytes(address);
    const header = Buffer.alloc(12);
    header.set([familyOf(address), bytes.length * 8]);
    try {
      return this.#request(Request.getRoute, 0, header, encodeAttribute(RouteAttribute.destination, bytes))[0]?.body;
    } catch (error) {
      if (NO_ROUTE.includes(codeOf(error))) return undefined;
      throw error;
    }
  }

  #readNeighbours(): Map<string, Neighbour> {
    const neighbours = new Map<string, Neighbour>();
    for (const { body } of this.#request(Request.getNeighbour, NetlinkFlag.dump, Buffer.alloc(12))) {
      const attributes = parseAttributes(body, 12);
      const address = attributes.get(NeighbourAttribute.address);
      // The kernel gives the MAC address only of an entry that is valid.
      const mac = attributes.get(NeighbourAttribute.mac);
      if (mac?.length !== 6 || (address?.length !== 4 && address?.length !== 16)) continue;
      const stale = body.readUInt16LE(8) === NEIGHBOUR_STALE;
      neighbours.set(`${body.readUInt32LE(4)} ${addressText(address)}`, { mac: macText(mac), stale });
    }
    return neighbours;
  }

  #request(type: number, flags: number, ...body: Buffer[]) {
    return this.namespace.run(() => netlinkRequest(NetlinkProtocol.route, type, flags, ...body));
  }
}
