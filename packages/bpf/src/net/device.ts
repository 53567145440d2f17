/** What an interface's driver says about itself. Call these inside `Namespace.run()`. */
import { native } from '@xdpchain/native';
import { unless } from '../errors.js';
import { attributeText, encodeAttribute, NetlinkProtocol, netlinkRequest, parseAttributes } from './netlink.js';
import { Family, RawSocket } from './socket.js';

export const XDP_FEATURES = [
  'BASIC',
  'REDIRECT',
  'NDO_XMIT',
  'XSK_ZEROCOPY',
  'HW_OFFLOAD',
  'RX_SG',
  'NDO_XMIT_SG',
] as const;
export type XdpFeatures = Record<(typeof XDP_FEATURES)[number], boolean>;

export interface DriverInfo {
  driver: string | null;
  /** Receive and combined channels, if the driver tells. */
  receiveChannels: number | null;
  gro: boolean;
  lro: boolean;
  txChecksum: boolean;
  tso: boolean;
  rxVlanOffload: boolean;
}

const Ethtool = { driver: 0x03, txChecksum: 0x16, tso: 0x1e, flags: 0x25, gro: 0x2b, channels: 0x3c };
const [FLAG_RX_VLAN, FLAG_LRO] = [1 << 8, 1 << 15];

export function driverInfo(interfaceName: string): DriverInfo {
  const socket = RawSocket.create(Family.netlink, NetlinkProtocol.route);
  const query = (command: number) =>
    unless(['EOPNOTSUPP'], () => native.ethtoolQuery(socket.descriptor, interfaceName, command));
  const value = (command: number) => query(command)?.readUInt32LE(4) ?? 0;
  try {
    const channels = query(Ethtool.channels);
    return {
      driver: attributeText(query(Ethtool.driver)?.subarray(4, 36)) ?? null,
      receiveChannels: channels ? channels.readUInt32LE(20) + channels.readUInt32LE(32) : null,
      gro: value(Ethtool.gro) !== 0,
      lro: (value(Ethtool.flags) & FLAG_LRO) !== 0,
      txChecksum: value(Ethtool.txChecksum) !== 0,
      tso: value(Ethtool.tso) !== 0,
      rxVlanOffload: (value(Ethtool.flags) & FLAG_RX_VLAN) !== 0,
    };
  } finally {
    socket.close();
  }
}

const Controller = { family: 16, getFamily: 3, familyId: 1, familyName: 2 };
const Netdev = { getDevice: 1, ifindex: 1, xdpFeatures: 3 };

function genericRequest(family: number, command: number, attribute: Buffer): Map<number, Buffer> {
  const [reply] = netlinkRequest(NetlinkProtocol.generic, family, 0, Buffer.of(command, 1, 0, 0), attribute);
  return parseAttributes(reply?.body, 4);
}

/** Null before Linux 6.3, which was the first to report them. */
export function xdpFeatures(ifindex: number): XdpFeatures | null {
  const name = encodeAttribute(Controller.familyName, 'netdev');
  const family = unless(['ENOENT'], () => genericRequest(Controller.family, Controller.getFamily, name));
  const familyId = family?.get(Controller.familyId)?.readUInt16LE(0);
  if (familyId === undefined) return null;
  const device = genericRequest(familyId, Netdev.getDevice, encodeAttribute(Netdev.ifindex, ifindex));
  const bits = device.get(Netdev.xdpFeatures)?.readUInt32LE(0) ?? 0;
  return Object.fromEntries(XDP_FEATURES.map((feature, bit) => [feature, (bits & (1 << bit)) !== 0])) as XdpFeatures;
}
