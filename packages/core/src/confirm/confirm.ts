/** Changes that undo themselves unless they are confirmed in time. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { type Folder, Namespace } from '@xdpchain/bpf';
import type { ChainOptions } from '../api.js';
import { removeOrphans } from '../chain/clean.js';
import { XdpchainError } from '../errors.js';
import { type Log, silentLog } from '../log.js';
import { bpffsPath, ensureBpffs } from '../site/bpffs.js';
import { requirePrivileges } from '../site/privileges.js';
import { PendingChange } from './pending.js';

export interface WatchdogOrders {
  bpffs: string;
  netns: string | undefined;
  seconds: number;
}

export const WATCHDOG_ARMED = 'armed';

function stillPending(): XdpchainError {
  return new XdpchainError(
    'CONFIRM_PENDING',
    'An earlier change waits for confirmation. Keep it with "xdpchain confirm", or undo it with "xdpchain confirm --revert".',
  );
}

/** In a session of its own and with no terminal, it outlives the command and whatever started that. */
async function startWatchdog(orders: WatchdogOrders, mark: Folder): Promise<void> {
  const script = fileURLToPath(new URL('watchdog.js', import.meta.url));
  const child = spawn(process.execPath, [script, JSON.stringify(orders)], {
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore', mark.fd],
  });
  const failure = await once(child, 'spawn').then(
    async () => {
      const answer = child.stdout ? await text(child.stdout) : '';
      return answer === WATCHDOG_ARMED ? undefined : answer || 'it ended at once';
    },
    (error: Error) => error.message,
  );
  child.unref();
  if (failure)
    throw new XdpchainError('WATCHDOG_FAILED', `Nothing was changed: the watchdog did not start (${failure}).`);
}

/** A change to these interfaces would be undone, to its author's surprise, along with the one that waits. */
export function refuseWhilePending(names: string[], options: ChainOptions): void {
  using namespace = Namespace.open(options.netns);
  const pending = new PendingChange(bpffsPath(options.bpffs), namespace.cookie);
  if (!pending.exists || !pending.isWatched) return;
  const guarded = new Set(pending.ifindexes);
  if (names.some((name) => guarded.has(namespace.interface(name).index))) throw stillPending();
}

/** Makes a change to the named interfaces, which is undone `seconds` after it ends unless it is confirmed. */
export async function provisionally<Result>(
  names: string[],
  seconds: number,
  options: ChainOptions,
  change: () => Promise<Result>,
): Promise<Result> {
  using namespace = Namespace.open(options.netns);
  const bpffs = bpffsPath(options.bpffs);
  await ensureBpffs(bpffs);
  const pending = new PendingChange(bpffs, namespace.cookie);
  // The watchdog starts counting when this lock comes free, even if that is because this process has been killed.
  using _lock = await pending.lock({ create: true });
  if (pending.exists && pending.isWatched) throw stillPending();
  try {
    using mark = await pending.save(namespace, names, options.logger ?? silentLog);
    await startWatchdog({ bpffs, netns: options.netns, seconds }, mark);
    return await change();
  } catch (error) {
    pending.remove();
    throw error;
  }
}

/** Call it under the pending change's lock. */
export async function revert(pending: PendingChange, namespace: Namespace, log: Log): Promise<void> {
  const sites = await pending.restore(namespace, log);
  pending.remove();
  // An earlier chain may have had temporary members whose process has ended since.
  for (const site of sites) await removeOrphans(site);
}

/** Keeps the change that waits, or undoes it at once. Gives the names of its interfaces. */
export async function settlePending(decision: 'keep' | 'revert', options: ChainOptions): Promise<string[]> {
  requirePrivileges();
  using namespace = Namespace.open(options.netns);
  const pending = new PendingChange(bpffsPath(options.bpffs), namespace.cookie);
  using lock = await pending.lock();
  if (!lock || !pending.exists) {
    const message = 'No change waits for confirmation. If its time has run out, the earlier chains are back.';
    throw new XdpchainError('NOTHING_TO_CONFIRM', message);
  }
  const names = pending.ifindexes.flatMap((index) => namespace.findInterface(index)?.name ?? []);
  if (decision === 'revert') await revert(pending, namespace, options.logger ?? silentLog);
  else pending.remove();
  return names;
}
