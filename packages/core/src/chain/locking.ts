import type { Folder } from '@xdpchain/bpf';
import { ensureBpffs } from '../site/bpffs.js';
import type { ChainSite } from '../site/site.js';
import { Home } from '../store/home.js';
import { type ChainState, readState } from './state.js';
import { sweep } from './sweep.js';

const NOTICE_MS = 5000;

export interface LockedChain {
  home: Home;
  lock: Folder;
  /** As read under the lock. */
  state: ChainState;
}

/** Locks the chain's home, or the one that a new chain on the interface would have. */
export async function lockChain(site: ChainSite): Promise<LockedChain> {
  for (;;) {
    const seen = readState(site);
    if (!seen.home) await ensureBpffs(site.bpffs);
    const home = seen.home ?? Home.vacant(site.bpffs, site.namespace.cookie, seen.link.index);
    const notice = setTimeout(
      () => site.log.warn(`Waiting for another change of ${seen.link.name} to end.`),
      NOTICE_MS,
    );
    const lock = await home.lock(seen.link.name).finally(() => clearTimeout(notice));
    try {
      const state = readState(site);
      const isRight = state.home
        ? state.home.name === home.name
        : !seen.home && state.link.index === seen.link.index && !home.isAlive();
      if (isRight) return { home, lock, state };
      if (!home.isAlive()) await sweep(site, undefined, home, state);
    } catch (error) {
      lock.close();
      throw error;
    }
    lock.close();
  }
}
