/** XDP sees only Ethernet frames, so packets of other link types get a header made for them. */

export const LINKTYPE_ETHERNET = 1;
export const ETHERNET_HEADER_BYTES = 14;

const ADDRESS_BYTES = 6;
const MADE_UP_ADDRESSES = Buffer.from('020000000002020000000001', 'hex');
const ETHERTYPE_IPV4 = 0x0800;
const ETHERTYPE_IPV6 = 0x86dd;
const MIN_ETHERTYPE = 0x0600;
const COOKED_BROADCAST = 1;
const COOKED_802_2 = 4;

function frameOf(etherType: number, payload: Buffer): Buffer {
  const frame = Buffer.allocUnsafe(ETHERNET_HEADER_BYTES + payload.length);
  MADE_UP_ADDRESSES.copy(frame);
  frame.writeUInt16BE(etherType, 2 * ADDRESS_BYTES);
  payload.copy(frame, ETHERNET_HEADER_BYTES);
  return frame;
}

function fromIp(packet: Buffer): Buffer | null {
  const version = (packet[0] ?? 0) >> 4;
  if (version === 4) return frameOf(ETHERTYPE_IPV4, packet);
  return version === 6 ? frameOf(ETHERTYPE_IPV6, packet) : null;
}

function fromCooked(protocol: number, packetType: number, sender: Buffer, payload: Buffer): Buffer | null {
  // An 802.2 frame has its length where others have a type. The remaining low numbers are CAN, netlink and the like.
  const isLlc = protocol === COOKED_802_2 && sender.length === ADDRESS_BYTES && payload.length < MIN_ETHERTYPE;
  if (protocol < MIN_ETHERTYPE && !isLlc) return null;
  const frame = frameOf(isLlc ? payload.length : protocol, payload);
  if (packetType === COOKED_BROADCAST) frame.fill(0xff, 0, ADDRESS_BYTES);
  if (sender.length === ADDRESS_BYTES) sender.copy(frame, ADDRESS_BYTES);
  return frame;
}

function fromCookedV1(data: Buffer): Buffer | null {
  if (data.length < 16) return null;
  const sender = data.subarray(6, 6 + data.readUInt16BE(4));
  return fromCooked(data.readUInt16BE(14), data.readUInt16BE(0), sender, data.subarray(16));
}

function fromCookedV2(data: Buffer): Buffer | null {
  if (data.length < 20) return null;
  const sender = data.subarray(12, 12 + data.readUInt8(11));
  return fromCooked(data.readUInt16BE(0), data.readUInt8(10), sender, data.subarray(20));
}

// The address family in front differs from one BSD to the next, and the IP version says the same.
const fromLoopback = (data: Buffer): Buffer | null => fromIp(data.subarray(4));

const CONVERTERS = new Map<number, (data: Buffer) => Buffer | null>([
  [LINKTYPE_ETHERNET, (data) => data],
  [0, fromLoopback],
  [108, fromLoopback],
  // Raw IP: its number in files, two that old systems wrote, and one for each family.
  ...[101, 12, 14, 228, 229].map((linkType) => [linkType, fromIp] as const),
  [113, fromCookedV1],
  [276, fromCookedV2],
]);

export function toEthernet(linkType: number, data: Buffer): Buffer | null {
  return CONVERTERS.get(linkType)?.(data) ?? null;
}
