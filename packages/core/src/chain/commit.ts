import { isSystemError } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { LostRace } from './attach.js';
import type { TransactionHost } from './request.js';
import { type Outcome, type RequestSource, Transaction } from './transaction.js';

export interface Change {
  host: TransactionHost;
  source: RequestSource;
}

const MOST_ATTEMPTS = 20;

function explain(error: unknown): Error {
  if (error instanceof LostRace) {
    const message = `Another tool changed the interface under this change ${MOST_ATTEMPTS} times in a row. Try again.`;
    return new XdpchainError('CHAIN_BUSY', message);
  }
  if ([error, (error as Error)?.cause].some((cause) => isSystemError(cause, 'EMFILE', 'ENFILE'))) {
    const message = 'This process has run out of file descriptors. Raise its limit (ulimit -n).';
    return new XdpchainError('OUT_OF_DESCRIPTORS', message, { cause: error });
  }
  return error instanceof Error ? error : new Error(String(error));
}

/** Every process takes locks in this order, so none waits for another that waits for it. */
function inLockOrder(transactions: Transaction[]): Transaction[] {
  if (transactions.length === 1) return transactions;
  const keyed = new Map(
    transactions.map((one) => [`${one.host.site.namespace.cookie}-${one.host.site.link().index}`, one]),
  );
  if (keyed.size < transactions.length) throw new XdpchainError('USAGE', 'An interface is named twice in one change.');
  return [...keyed].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, transaction]) => transaction);
}

/** Stages every change before it swaps any. If one fails, all chains are as they were. */
export async function commit(changes: Change[]): Promise<Outcome[]> {
  for (let attempt = 1; ; attempt++) {
    const transactions = changes.map(({ host, source }) => new Transaction(host, source));
    let current: Transaction | undefined;
    try {
      for (current of inLockOrder(transactions)) await current.stage();
      for (current of transactions) await current.swap();
    } catch (thrown) {
      const error = explain(thrown);
      for (const transaction of transactions.toReversed()) {
        await transaction.revert().catch((failure: Error) => {
          transaction.host.site.log.error(`The earlier chain could not be put back. ${failure.message}`);
        });
      }
      for (const transaction of transactions) await transaction.finish(error);
      if (thrown instanceof LostRace && attempt < MOST_ATTEMPTS) continue;
      if (current) failedChanges.set(error, transactions.indexOf(current));
      throw error;
    }
    for (const transaction of transactions) await transaction.finish();
    return transactions.map(({ outcome }) => outcome);
  }
}

const failedChanges = new WeakMap<object, number>();

/** Which of several changes an error of `commit()` came from. */
export const indexOfFailedChange = (error: object): number | undefined => failedChanges.get(error);
