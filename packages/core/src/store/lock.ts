import { Folder, unless } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { fs } from './files.js';

const PATIENCE_SECONDS = 120;
const LONGEST_PAUSE_MS = 25;

/** Polls, because a blocking flock(2) would tie up a pool thread that the lock's holder may need. */
export async function acquireLock(folder: Folder, what: string): Promise<void> {
  const deadline = performance.now() + PATIENCE_SECONDS * 1000;
  for (let pause = 1; !folder.tryLock('exclusive'); pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
    if (performance.now() > deadline) {
      const message = `Another process has been changing ${what} for ${PATIENCE_SECONDS} s; "lslocks" shows which.`;
      throw new XdpchainError('CHAIN_BUSY', message);
    }
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** The holder before us may have removed the folder that we locked. */
export const isStillAt = (descriptor: number, path: string): boolean =>
  fs.statSync(path, { throwIfNoEntry: false })?.ino === fs.fstatSync(descriptor).ino;

/** Undefined if the folder is missing, or another process has it. */
export function tryLockAt(path: string, kind: 'exclusive' | 'shared'): Folder | undefined {
  const folder = unless(['ENOENT'], () => Folder.open(path));
  if (folder?.tryLock(kind) && isStillAt(folder.fd, path)) return folder;
  folder?.close();
  return undefined;
}
