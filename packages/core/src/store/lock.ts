import type { Folder } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';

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
