/** `<bpffs>/xdpchain/served-<namespace cookie>-<ifindex>`, flocked by the `serve` that keeps that interface. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Namespace } from '@xdpchain/bpf';
import type { ChainOptions } from '../api.js';
import { XdpchainError } from '../errors.js';
import { bpffsPath, ensureBpffs } from '../site/bpffs.js';
import { entriesOf, fs, makeFolder, path, remove } from './files.js';
import { tryLockAt } from './lock.js';

const PREFIX = 'served-';
/** Another process may hold the lock for an instant, to look at it or to remove the folder. */
const ATTEMPTS = 10;
const PAUSE_MS = 20;

function markOf(interfaceName: string, options: ChainOptions): string {
  using namespace = Namespace.open(options.netns);
  const name = `${PREFIX}${namespace.cookie}-${namespace.interface(interfaceName).index}`;
  return path.join(bpffsPath(options.bpffs), 'xdpchain', name);
}

export function servedError(interfaceName: string, consequence: string): XdpchainError {
  const message = `An "xdpchain serve" keeps ${interfaceName} as its own file says, ${consequence}. Stop it first; "lslocks" shows which.`;
  return new XdpchainError('INTERFACE_SERVED', message);
}

/** Returns the function that gives the interface up. */
export async function claimInterface(interfaceName: string, options: ChainOptions): Promise<() => void> {
  await ensureBpffs(bpffsPath(options.bpffs));
  const mark = markOf(interfaceName, options);
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const lock = tryLockAt(makeFolder(mark), 'exclusive');
    if (lock) {
      return () => {
        remove(mark);
        lock.close();
      };
    }
    await sleep(PAUSE_MS);
  }
  throw servedError(interfaceName, "and two would undo each other's work");
}

export function isServed(interfaceName: string, options: ChainOptions): boolean {
  const mark = markOf(interfaceName, options);
  using lock = tryLockAt(mark, 'shared');
  return !lock && fs.existsSync(mark);
}

/** Removes the marks of killed processes, and gives their folders. */
export function removeAbandonedMarks(bpffs: string): string[] {
  const root = path.join(bpffs, 'xdpchain');
  const marks = entriesOf(root).flatMap((name) => (name.startsWith(PREFIX) ? path.join(root, name) : []));
  return marks.filter((mark) => {
    using lock = tryLockAt(mark, 'exclusive');
    if (lock) remove(mark);
    return lock !== undefined;
  });
}
