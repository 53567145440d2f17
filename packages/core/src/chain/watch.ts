import { XdpchainError } from '../errors.js';
import type { InterfaceStatus } from '../model.js';
import type { ChainSite } from '../site/site.js';
import { NO_CHAIN, readState, toStatus } from './state.js';

const POLL_MS = 1000;

/** Calls `listener` whenever the status differs from the last. An interface that has gone shows with index 0. */
export function watchChain(
  site: ChainSite,
  initial: InterfaceStatus,
  listener: (status: InterfaceStatus) => void,
): () => void {
  let { link } = readState(site);
  let last = JSON.stringify(initial);

  const read = (): InterfaceStatus => {
    try {
      const state = readState(site);
      link = state.link;
      return toStatus(state);
    } catch (error) {
      if (!(error instanceof XdpchainError && error.code === 'INTERFACE_NOT_FOUND')) throw error;
      return toStatus({ ...NO_CHAIN, link: { ...link, index: 0 }, mode: null, program: null, offloaded: null });
    }
  };
  const check = () => {
    let status: InterfaceStatus;
    try {
      status = read();
    } catch (error) {
      return site.log.warn(`The chain could not be read. ${(error as Error).message}`);
    }
    if (JSON.stringify(status) === last) return;
    last = JSON.stringify(status);
    listener(status);
  };

  const stopEvents = site.namespace.watchInterfaces((changed) => {
    if (!changed || changed.some(({ name, index }) => name === link.name || index === link.index)) check();
  });
  // The kernel tells of a new program only on an interface that is up.
  const timer = setInterval(() => (site.sandbox || !link.up) && check(), POLL_MS);
  const firstCheck = setImmediate(check);
  return () => {
    stopEvents();
    clearInterval(timer);
    clearImmediate(firstCheck);
  };
}
