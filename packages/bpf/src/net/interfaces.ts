import { unless } from '../errors.js';
import {
  attributeText,
  encodeAttribute,
  NetlinkFlag,
  NetlinkProtocol,
  netlinkRequest,
  parseAttributes,
} from './netlink.js';

export type XdpMode = 'native' | 'skb' | 'hw';

/** An interface as it was when it was read. */
export interface NetworkInterface {
  name: string;
  index: number;
  mtu: number;
  mac: string | null;
  /** The kind of a virtual device, such as `veth` or `bond`. */
  kind: string | null;
  up: boolean;
  loopback: boolean;
  /** Its frames start with an Ethernet header, as those of `lo` do. Those of a tun or WireGuard device don't. */
  ethernet: boolean;
  receiveQueues: number;
  /** The bond or bridge that it belongs to. */
  masterIndex: number | null;
  /** A veth's other end or a VLAN's parent. It has a `namespaceId` if it is in another namespace. */
  peer: { index: number; namespaceId: number | null } | null;
  /** The ID of the program attached in each mode. */
  xdp: Partial<Record<XdpMode, number>>;
}

const GET_LINK = 18;
const HEADER_BYTES = 16;
const MOST_NAME_BYTES = 127;
const SKIP_STATISTICS = 8;
/** ARPHRD_ETHER and ARPHRD_LOOPBACK. */
const ETHERNET_TYPES = [1, 772];
const Attribute = {
  address: 1,
  name: 3,
  mtu: 4,
  link: 5,
  master: 10,
  linkInfo: 18,
  filter: 29,
  receiveQueues: 32,
  linkNamespace: 37,
  xdp: 43,
  targetNamespace: 46,
  anyName: 53,
};
const XDP_PROGRAM_ID: Record<XdpMode, number> = { native: 5, skb: 6, hw: 7 };

export function parseInterface(body: Buffer): NetworkInterface {
  const attributes = parseAttributes(body, HEADER_BYTES);
  const number = (type: number) => attributes.get(type)?.readInt32LE(0) ?? null;
  const attached = parseAttributes(attributes.get(Attribute.xdp));
  const xdp = Object.entries(XDP_PROGRAM_ID).map(([mode, type]) => [mode, attached.get(type)?.readUInt32LE(0)]);
  const peerIndex = number(Attribute.link);
  return {
    name: attributeText(attributes.get(Attribute.name)) ?? '',
    index: body.readUInt32LE(4),
    mtu: number(Attribute.mtu) ?? 0,
    mac: attributes.get(Attribute.address)?.toString('hex').match(/../g)?.join(':') ?? null,
    kind: attributeText(parseAttributes(attributes.get(Attribute.linkInfo)).get(1)) ?? null,
    up: (body.readUInt32LE(8) & 1) !== 0,
    loopback: (body.readUInt32LE(8) & 8) !== 0,
    ethernet: ETHERNET_TYPES.includes(body.readUInt16LE(2)),
    receiveQueues: number(Attribute.receiveQueues) ?? 1,
    masterIndex: number(Attribute.master),
    peer: peerIndex ? { index: peerIndex, namespaceId: number(Attribute.linkNamespace) } : null,
    xdp: Object.fromEntries(xdp.filter(([, id]) => id)),
  };
}

function getLinks(flags: number, index: number, ...attributes: Buffer[]): NetworkInterface[] {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeUInt32LE(index, 4);
  const filter = encodeAttribute(Attribute.filter, SKIP_STATISTICS);
  const replies = netlinkRequest(NetlinkProtocol.route, GET_LINK, flags, header, filter, ...attributes);
  return replies.map(({ body }) => parseInterface(body));
}

export function listInterfaces(): NetworkInterface[] {
  return getLinks(NetlinkFlag.dump, 0).sort((first, second) => first.index - second.index);
}

/** By name, alternative name or index. `namespaceId` looks in a peer's namespace. */
export function findInterface(key: string | number, namespaceId: number | null = null): NetworkInterface | undefined {
  const where = namespaceId === null ? [] : [encodeAttribute(Attribute.targetNamespace, namespaceId)];
  if (typeof key === 'number') return unless(['ENODEV'], () => getLinks(0, key, ...where)[0]);
  if (key === '' || key.includes('\0') || Buffer.byteLength(key) > MOST_NAME_BYTES) return undefined;
  return unless(['ENODEV'], () => getLinks(0, 0, encodeAttribute(Attribute.anyName, key), ...where)[0]);
}
