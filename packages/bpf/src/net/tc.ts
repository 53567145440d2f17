/** BPF filters on an interface's clsact queue. Call these inside `Namespace.run()`. */
import { native } from '@xdpchain/native';
import { unless } from '../errors.js';
import type { Program } from '../program.js';
import { NetlinkFlag, NetlinkProtocol, netlinkRequest, parseAttributes } from './netlink.js';

export type TcDirection = 'ingress' | 'egress';

export interface TcFilter {
  direction: TcDirection;
  priority: number;
  handle: number;
}

const ATTACH_POINT = { ingress: 1, egress: 2 };
const PARENT = { ingress: 0xffff_fff2, egress: 0xffff_fff3 };
const BOTH_DIRECTIONS = 3;
const GET_FILTER = 46;
const HEADER_BYTES = 20;
const [OPTIONS, BPF_PROGRAM_ID] = [2, 11];

/** Tells whether the queue had to be created. */
export function ensureClsact(ifindex: number): boolean {
  const created = unless(['EEXIST'], () => {
    native.tcHookCreate(ifindex, BOTH_DIRECTIONS);
    return true;
  });
  return created ?? false;
}

export function removeClsact(ifindex: number): void {
  unless(['ENOENT', 'EINVAL', 'ENODEV'], () => native.tcHookDestroy(ifindex, BOTH_DIRECTIONS));
}

/** Adds the filter, or replaces its program atomically. */
export function attachTc(ifindex: number, { direction, priority, handle }: TcFilter, program: Program): void {
  native.tcAttach(ifindex, ATTACH_POINT[direction], priority, handle, program.descriptor);
}

export function detachTc(ifindex: number, { direction, priority, handle }: TcFilter): void {
  unless(['ENOENT', 'ENODEV'], () => native.tcDetach(ifindex, ATTACH_POINT[direction], priority, handle));
}

/** Filters of every kind. `programId` means something only for BPF ones. */
export function listTcFilters(ifindex: number): (TcFilter & { programId: number | null })[] {
  return (['ingress', 'egress'] as const).flatMap((direction) => {
    const header = Buffer.alloc(HEADER_BYTES);
    header.writeUInt32LE(ifindex, 4);
    header.writeUInt32LE(PARENT[direction], 12);
    return netlinkRequest(NetlinkProtocol.route, GET_FILTER, NetlinkFlag.dump, header)
      .filter(({ body }) => body.readUInt32LE(8) !== 0)
      .map(({ body }) => {
        const id = parseAttributes(parseAttributes(body, HEADER_BYTES).get(OPTIONS)).get(BPF_PROGRAM_ID);
        const programId = id?.length === 4 ? id.readUInt32LE(0) : null;
        return { direction, priority: body.readUInt16LE(18), handle: body.readUInt32LE(8), programId };
      });
  });
}
