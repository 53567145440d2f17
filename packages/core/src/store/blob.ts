/** Bytes kept in a frozen array map: a 32-bit length, then the bytes, cut into equal values. */
import { BpfMap, MapFlag, MapType } from '@xdpchain/bpf';

const LENGTH_BYTES = 4;
const LARGEST_VALUE = 64 << 10;

export function createBlob(name: string, bytes: Uint8Array): BpfMap {
  const valueSize = Math.min(LENGTH_BYTES + bytes.length, LARGEST_VALUE);
  const maxEntries = Math.ceil((LENGTH_BYTES + bytes.length) / valueSize);
  const whole = Buffer.alloc(valueSize * maxEntries);
  whole.writeUInt32LE(bytes.length);
  whole.set(bytes, LENGTH_BYTES);
  const flags = MapFlag.readOnlyProgram;
  const map = BpfMap.create({ name, type: MapType.array, keySize: 4, valueSize, maxEntries, flags });
  try {
    for (let index = 0; index < maxEntries; index++)
      map.set(index, whole.subarray(index * valueSize).subarray(0, valueSize));
    map.freeze();
    return map;
  } catch (error) {
    map.close();
    throw error;
  }
}

export function readBlob(map: BpfMap): Buffer {
  const whole = Buffer.concat(Array.from({ length: map.info.maxEntries }, (_, index) => map.getRaw(index) as Buffer));
  return whole.subarray(LENGTH_BYTES, LENGTH_BYTES + whole.readUInt32LE(0));
}

export function pinBlob(pinPath: string, bytes: Uint8Array): void {
  using map = createBlob('xdpchain_blob', bytes);
  map.pin(pinPath);
}

export function readPinnedBlob(pinPath: string): Buffer {
  using map = BpfMap.open(pinPath);
  return readBlob(map);
}
