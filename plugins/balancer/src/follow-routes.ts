/** The service that keeps next hops in step with the kernel, and keeps the kernel interested in them. */
import { netlinkSubscribe } from '@xdpchain/core/bpf';
import { Alarm } from './alarm.js';
import { Hops, writeHop } from './hops.js';
import type { Member } from './status.js';
import { Tables } from './tables.js';

/** Links, neighbours, and the addresses and routes of both families. */
const GROUPS = 0x1 | 0x4 | 0x10 | 0x40 | 0x100 | 0x400;
const PAUSE_MS = 100;
/** XDP's packets bypass the neighbour table, so its entries would go stale unnoticed. */
const SOLICIT_MS = 3000;
/** However fast a routing daemon changes the table, following it takes no more than this share of a CPU. */
const BUSY_SHARE = 0.05;

function refresh(member: Member, solicits: boolean): void {
  const tables = Tables.of(member);
  const hops = new Hops(member, tables.inSkbMode);
  const found = tables.services.flatMap(({ options, backends }) =>
    backends.map((backend) => {
      const hop = hops.find(options, backend.options);
      writeHop(backend.record, hop);
      return hop;
    }),
  );
  if (solicits) hops.solicit(found);
}

export async function followRoutes({ member, signal }: { member: Member; signal: AbortSignal }): Promise<void> {
  if (member.sandbox) return;
  const alarm = new Alarm();
  const unsubscribe = member.namespace.run(() => netlinkSubscribe(GROUPS, () => alarm.ring()));
  try {
    for (let solicitAt = 0; !signal.aborted; ) {
      const start = performance.now();
      const solicits = start >= solicitAt;
      refresh(member, solicits);
      if (solicits) solicitAt = start + SOLICIT_MS;
      const restUntil = start + Math.max(PAUSE_MS, (performance.now() - start) / BUSY_SHARE);
      await alarm.sleep(solicitAt - performance.now(), signal, restUntil);
    }
  } finally {
    unsubscribe();
  }
}
