/** The two ways to put frames on a link. */
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { printable, XdpchainError } from '@xdpchain/core';
import { BpfObject, isSystemError, type Namespace, type NetworkInterface, RawSocket } from '@xdpchain/core/bpf';
import { FrameTable } from '../frame-table.js';
import { now } from '../intervals.js';
import { totalsOf } from '../monitor/counts.js';
import { Tracepoints } from '../monitor/tracepoints.js';

export interface Sender extends Disposable {
  /** Offers the next frames, at most this many, for a moment. Resolves to how many it offered. */
  offer(most: number): Promise<number>;
  /** How many of those the device did not take. */
  dropped(): number;
}

/** A live test run keeps its own bookkeeping in each page. */
export const MAX_LIVE_SIZE = 3200;
const BATCH = 256;
const BURST_SECONDS = 0.005;
const STALL_SECONDS = 3;
/** Each test run starts by waiting for a grace period, so a longer one wastes less. */
const LIVE_RUN_SECONDS = 0.25;
const LOOPBACK = 1;

export function packetSender(namespace: Namespace, device: NetworkInterface, frames: Buffer[]): Sender {
  const size = frames[0]?.length ?? 0;
  // A batch may start at any flow, so the first flows come again after the last.
  const ring = Buffer.concat(
    Array.from({ length: frames.length + BATCH }, (_, at) => frames[at % frames.length] as Buffer),
  );
  const socket = namespace.run(() => RawSocket.packet(device.index));
  let next = 0;
  let refusedSince: number | undefined;
  const failure = (reason: string, cause?: unknown) =>
    new XdpchainError('BENCH_DEVICE', printable(`Cannot send on ${device.name}: ${reason}.`), { cause });

  const sendBatch = (count: number): number => {
    try {
      return socket.sendMany(ring.subarray(next * size, (next + count) * size), size);
    } catch (error) {
      if (isSystemError(error, 'ENOBUFS')) return 0;
      throw isSystemError(error, 'ENETDOWN', 'ENXIO') ? failure('it went down or away', error) : error;
    }
  };
  return {
    async offer(most) {
      const until = now() + BURST_SECONDS;
      let offered = 0;
      for (let sent = 1; sent > 0 && offered < most && now() < until; offered += sent) {
        sent = sendBatch(Math.min(BATCH, most - offered));
        next = (next + sent) % frames.length;
      }
      refusedSince = offered > 0 ? undefined : (refusedSince ?? now());
      if (refusedSince && now() - refusedSince > STALL_SECONDS) {
        throw failure(`it took no frame for ${STALL_SECONDS} seconds. Check its link, and its peer's MTU`);
      }
      await (offered > 0 ? nextTurn() : sleep(1));
      return offered;
    },
    // A frame that the device refuses is offered again.
    dropped: () => 0,
    [Symbol.dispose]: () => socket.close(),
  };
}

export async function liveSender(namespace: Namespace, device: NetworkInterface, frames: Buffer[]): Promise<Sender> {
  const table = new FrameTable(frames);
  const loaded = await BpfObject.open(new URL('../send.bpf.o', import.meta.url)).load({
    constants: { frame_count: frames.length, out_ifindex: device.index },
    mapSizes: table.mapSizes,
  });
  try {
    await table.fill(loaded);
    // A test run's frames come from the loopback device, and only the tracepoints tell which were lost.
    const counters = ['devmap_xmit', 'redirect_err'] as const;
    const tracepoints = await Tracepoints.attach({ counters, namespace, devices: [LOOPBACK, device.index] });
    let atOnce = 16 * BATCH;
    return {
      async offer(most) {
        const [repeat, start] = [Math.min(most, atOnce), now()];
        const program = loaded.program('bench_send');
        await namespace.run(() => program.testRunAsync(frames[0] as Buffer, { repeat, live: {} }));
        if (repeat === atOnce) atOnce = Math.ceil(atOnce * Math.min(8, LIVE_RUN_SECONDS / (now() - start)));
        return repeat;
      },
      dropped() {
        const counts = tracepoints.read();
        const refused = totalsOf(counts.filter(({ counter }) => counter === 'redirect_err')).errors;
        return refused + totalsOf(counts.filter(({ from }) => from !== device.name)).txDropped;
      },
      [Symbol.dispose]() {
        tracepoints[Symbol.dispose]();
        loaded.close();
      },
    };
  } catch (error) {
    loaded.close();
    throw error;
  }
}
