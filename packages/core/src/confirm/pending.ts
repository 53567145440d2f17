/**
 * A change that waits for confirmation: the folder `<bpffs>/xdpchain/pending-<namespace cookie>`. Whoever makes,
 * confirms or reverts it holds its flock, so exactly one of those who race for it decides.
 *
 *     interfaces/<ifindex>/   a checkpoint of each chain
 *     watchdog/               flocked for as long as the watchdog lives
 *     v1                      the format; without it, the folder is what a killed process left
 */
import { Folder, type Namespace, unless } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import type { Log } from '../log.js';
import { type ChainSite, interfaceSite } from '../site/site.js';
import { entriesOf, fs, makeFolder, path, remove } from '../store/files.js';
import { acquireLock, isStillAt, tryLockAt } from '../store/lock.js';
import { restoreCheckpoint, saveCheckpoint } from './checkpoint.js';

const FORMAT = 'v1';
const PREFIX = 'pending-';

export class PendingChange {
  readonly #folder: string;

  constructor(
    readonly bpffs: string,
    cookie: bigint | string,
  ) {
    this.#folder = path.join(bpffs, 'xdpchain', `${PREFIX}${cookie}`);
  }

  /** Removes those, of any namespace, whose watchdog was killed, and gives their folders. */
  static removeAbandoned(bpffs: string): string[] {
    const names = entriesOf(path.join(bpffs, 'xdpchain')).filter((name) => name.startsWith(PREFIX));
    return names.flatMap((name) => {
      const pending = new PendingChange(bpffs, name.slice(PREFIX.length));
      using lock = tryLockAt(pending.#folder, 'exclusive');
      if (!lock || pending.isWatched) return [];
      pending.remove();
      return [pending.#folder];
    });
  }

  get exists(): boolean {
    return fs.existsSync(this.#path(FORMAT));
  }

  get isWatched(): boolean {
    using mark = unless(['ENOENT'], () => Folder.open(this.#path('watchdog')));
    return mark !== undefined && !mark.tryLock('shared');
  }

  get ifindexes(): number[] {
    return entriesOf(this.#path('interfaces')).map(Number);
  }

  /** Whether this is still the change whose `watchdog` folder the descriptor holds. */
  belongsTo(watchdogDescriptor: number): boolean {
    return this.exists && isStillAt(watchdogDescriptor, this.#path('watchdog'));
  }

  /** Undefined if there is no folder, unless `create` makes one. */
  async lock({ create = false } = {}): Promise<Folder | undefined> {
    for (;;) {
      const folder = unless(['ENOENT'], () => Folder.open(create ? makeFolder(this.#folder) : this.#folder));
      if (!folder && !create) return undefined;
      if (!folder) continue;
      try {
        await acquireLock(folder, 'the change that waits for confirmation');
        if (isStillAt(folder.fd, this.#folder)) return folder;
      } catch (error) {
        folder.close();
        throw error;
      }
      folder.close();
    }
  }

  /** Saves the chains in place of whatever was here, and gives the lock that the watchdog must hold. */
  async save(namespace: Namespace, names: string[], log: Log): Promise<Folder> {
    remove(this.#path(FORMAT));
    for (const entry of entriesOf(this.#folder)) remove(this.#path(entry));
    for (const name of names) {
      const site = interfaceSite(namespace, name, this.bpffs, log);
      await saveCheckpoint(site, this.#path('interfaces', `${site.link().index}`));
    }
    makeFolder(this.#path(FORMAT));
    const mark = Folder.open(makeFolder(this.#path('watchdog')));
    await acquireLock(mark, 'the watchdog');
    return mark;
  }

  /** Puts back every chain that it can, and only then tells of those that it couldn't. */
  async restore(namespace: Namespace, log: Log): Promise<ChainSite[]> {
    const restored: ChainSite[] = [];
    const failures: string[] = [];
    for (const ifindex of this.ifindexes) {
      const checkpoint = this.#path('interfaces', `${ifindex}`);
      const name = namespace.findInterface(ifindex)?.name;
      if (name === undefined) continue;
      const site = interfaceSite(namespace, name, this.bpffs, log);
      try {
        await restoreCheckpoint(site, checkpoint);
        restored.push(site);
      } catch (error) {
        failures.push(`${name}: ${(error as Error).message || 'another tool changed it meanwhile'}`);
      }
    }
    if (failures.length > 0) {
      throw new XdpchainError('REVERT_FAILED', `The earlier chain could not be put back on ${failures.join('; ')}`);
    }
    return restored;
  }

  remove(): void {
    remove(this.#path(FORMAT));
    remove(this.#folder);
  }

  #path(...names: string[]): string {
    return path.join(this.#folder, ...names);
  }
}
