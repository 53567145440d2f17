/** What can be known about a device before traffic is sent through it. */
import { printable } from '@xdpchain/core';
import { driverInfo, type Namespace, type NetworkInterface, xdpFeatures } from '@xdpchain/core/bpf';

export function describeDevice(namespace: Namespace, { name, index }: NetworkInterface): string {
  const { driver } = namespace.run(() => driverInfo(name));
  return printable(`${name} (ifindex ${index}; driver ${driver ?? 'unknown'})`);
}

export function describeOffloads(namespace: Namespace, { name }: NetworkInterface): string {
  const { gro, lro, txChecksum, tso } = namespace.run(() => driverInfo(name));
  const states = Object.entries({ gro, lro, 'tx-checksum': txChecksum, tso });
  return printable(`${name}: ${states.map(([offload, on]) => `${offload} ${on ? 'on' : 'off'}`).join(', ')}`);
}

interface Peer {
  device: NetworkInterface;
  /** Its offloads can be read only in the same namespace. */
  local: boolean;
  /** Goes before a command for it. */
  where: string;
}

function vethPeer(namespace: Namespace, device: NetworkInterface): Peer | undefined {
  const peer = device.kind === 'veth' ? namespace.peerOf(device) : undefined;
  const local = device.peer?.namespaceId === null;
  return peer && { device: peer, local, where: local ? '' : "in the peer's namespace, " };
}

/** Why nothing at all can leave the device, and the fix. */
export function linkProblem(namespace: Namespace, device: NetworkInterface): string | undefined {
  if (!device.up) return printable(`${device.name} is down. Fix: run "ip link set ${device.name} up".`);
  const peer = vethPeer(namespace, device);
  if (!peer || peer.device.up) return undefined;
  return printable(`The peer of ${device.name} is down. Fix: ${peer.where}run "ip link set ${peer.device.name} up".`);
}

/** Why the device can't, or may not, transmit native XDP frames, and the fix. */
export function xdpTransmitProblem(namespace: Namespace, device: NetworkInterface): string | undefined {
  const able = namespace.run(() => xdpFeatures(device.index))?.NDO_XMIT;
  const peer = vethPeer(namespace, device);
  if (able) return undefined;
  if (!peer) {
    if (able === undefined && !device.loopback) return undefined;
    const fix = 'load an XDP program on it if its driver needs one, or else use generic XDP (--mode skb)';
    return printable(`${device.name} can't take XDP frames. Fix: ${fix}.`);
  }
  const { name, xdp } = peer.device;
  if (able === undefined && (xdp.native || (peer.local && namespace.run(() => driverInfo(name)).gro))) return undefined;
  const certain = able === false || peer.local;
  const cause = certain
    ? `can't take XDP frames: its veth peer ${name} has neither GRO nor an XDP program`
    : `takes XDP frames only if its veth peer ${name} has GRO or an XDP program`;
  const fix = `${peer.where}run "ethtool -K ${name} gro on" while it is up (if GRO is on, switch it off first), or load an XDP program on ${name}`;
  return printable(`${device.name} ${cause}. Fix: ${fix}.`);
}

/** A veth hands on packets whose checksum is left to hardware, and an XDP frame has no room to say so. */
export function checksumAdvice(namespace: Namespace, device: NetworkInterface): string | undefined {
  const peer = vethPeer(namespace, device);
  if (!peer || (peer.local && !namespace.run(() => driverInfo(peer.device.name)).txChecksum)) return undefined;
  const { name } = peer.device;
  return printable(
    `TCP and UDP that sockets send to ${device.name} are forwarded with bad checksums while its veth peer ${name} has ` +
      `tx-checksum offload on. Fix: ${peer.where}run "ethtool -K ${name} tx off".`,
  );
}
