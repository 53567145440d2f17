/** The process that undoes an unconfirmed change. It is run, never imported. */
import { closeSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Namespace } from '@xdpchain/bpf';
import { silentLog } from '../log.js';
import { revert, WATCHDOG_ARMED, type WatchdogOrders } from './confirm.js';
import { PendingChange } from './pending.js';

const STDOUT = 1;
/** The flocked folder that marks this process as alive. */
const MARK = 3;
const POLL_MILLISECONDS = 200;
const ATTEMPTS = 60;
const RETRY_MILLISECONDS = 1000;

const { bpffs, netns, seconds } = JSON.parse(process.argv[2] ?? '') as WatchdogOrders;
const namespace = Namespace.open(netns);
const pending = new PendingChange(bpffs, namespace.cookie);

// Some systems end a user's processes at logout. Nobody could undo the change after that, so it is undone at once.
let isToldToEnd = false;
process.title = 'xdpchain-watchdog';
process.on('SIGHUP', () => {});
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    isToldToEnd = true;
  });
}
writeSync(STDOUT, WATCHDOG_ARMED);
closeSync(STDOUT);

async function awaitDeadline(): Promise<void> {
  (await pending.lock())?.close();
  const deadline = performance.now() + seconds * 1000;
  while (!isToldToEnd && performance.now() < deadline && pending.belongsTo(MARK)) {
    await sleep(Math.min(POLL_MILLISECONDS, deadline - performance.now()));
  }
}

async function revertUnlessDecided(): Promise<void> {
  using lock = await pending.lock();
  if (lock && pending.belongsTo(MARK)) await revert(pending, namespace, silentLog);
}

/** There is nobody to tell of a failure. The checkpoints stay, and `confirm --revert` shows what is wrong. */
async function persistently(work: () => Promise<void>): Promise<void> {
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    try {
      return await work();
    } catch {
      await sleep(RETRY_MILLISECONDS);
    }
  }
}

await persistently(awaitDeadline);
await persistently(revertUnlessDecided);
