/**
 * The folder of one chain's pins, `<bpffs>/xdpchain/<namespace cookie>-<ifindex>-<n>`. Its flock is the chain's lock.
 *
 *     anchors/<program ID>   the chain is alive while one of these programs exists
 *     members/<revision>     see revision.ts
 *     engine/<name>          pins that the manifest lists
 *     locks/<identity>/      flocks of a member's leases, and of the process that holds a temporary one
 *     marks/<name>           what was done to the interface outside XDP
 */
import { Folder, Program, unless } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { entriesOf, fs, makeFolder, path, pinName, remove } from './files.js';
import { acquireLock, isStillAt, tryLockAt } from './lock.js';
import { type Member, readManifest } from './manifest.js';
import { Revision } from './revision.js';

export type HomePart = 'anchors' | 'members' | 'engine' | 'locks' | 'marks';

const HOLDER = 'holder';
const rootOf = (bpffs: string) => path.join(bpffs, 'xdpchain');

export class Home {
  readonly folder: string;

  constructor(
    readonly bpffs: string,
    readonly name: string,
  ) {
    this.folder = path.join(rootOf(bpffs), name);
  }

  static all(bpffs: string): Home[] {
    return entriesOf(rootOf(bpffs))
      .filter((name) => /^\d+-\d+-\d+$/.test(name))
      .map((name) => new Home(bpffs, name));
  }

  /** For an interface without a chain. A name is taken if its interface has moved to another namespace, chain and all. */
  static vacant(bpffs: string, cookie: bigint, ifindex: number): Home {
    for (let number = 0; ; number++) {
      const home = new Home(bpffs, `${cookie}-${ifindex}-${number}`);
      if (!home.isAlive()) return home;
    }
  }

  /** The namespace and the interface for which it was made. */
  get origin(): { cookie: bigint; ifindex: number } {
    const [cookie = '0', ifindex] = this.name.split('-');
    return { cookie: BigInt(cookie), ifindex: Number(ifindex) };
  }

  get exists(): boolean {
    return fs.existsSync(this.folder);
  }

  path(part: HomePart, name: string): string {
    return path.join(this.folder, part, name);
  }

  /** The path of a new entry, whose folder is made if need be. */
  prepare(part: HomePart, name: string): string {
    return path.join(makeFolder(path.join(this.folder, part)), name);
  }

  has(part: HomePart, name: string): boolean {
    return fs.existsSync(this.path(part, name));
  }

  add(part: 'anchors' | 'marks', name: string): void {
    makeFolder(this.path(part, name));
  }

  list(part: HomePart): string[] {
    return entriesOf(path.join(this.folder, part));
  }

  revision({ name, revision }: Pick<Member, 'name' | 'revision'>): Revision {
    if (revision !== null) return new Revision(this.path('members', revision));
    throw new XdpchainError('FOREIGN_PROGRAM', `${name} was loaded by another tool, so xdpchain has no pins of it.`);
  }

  /** Works from any namespace, since program IDs are global. */
  isAlive(): boolean {
    return this.list('anchors').some((id) => {
      using program = unless(['ENOENT'], () => Program.fromId(Number(id)));
      return program !== undefined && readManifest(program.info().mapIds) !== undefined;
    });
  }

  /** Makes the folder if it is missing. Closing the result releases the lock. */
  async lock(what: string): Promise<Folder> {
    for (;;) {
      const folder = unless(['ENOENT'], () => Folder.open(makeFolder(this.folder)));
      if (!folder) continue;
      try {
        await acquireLock(folder, what);
        if (isStillAt(folder.fd, this.folder)) return folder;
      } catch (error) {
        folder.close();
        throw error;
      }
      folder.close();
    }
  }

  tryLock(): Folder | undefined {
    return tryLockAt(this.folder, 'exclusive');
  }

  /** Undefined if another process has it. */
  tryLease(identity: string, resource: string): Folder | undefined {
    return this.#tryMemberLock(identity, `lease-${pinName(resource)}`, 'exclusive');
  }

  /** Marks a temporary member as wanted until the result is closed. Call it under the chain's lock. */
  hold(identity: string): Folder | undefined {
    return this.#tryMemberLock(identity, HOLDER, 'shared');
  }

  isOrphan({ temporary, identity }: Member): boolean {
    if (!temporary) return false;
    using holder = unless(['ENOENT'], () => Folder.open(this.path('locks', path.join(identity, HOLDER))));
    return holder?.tryLock('exclusive') ?? true;
  }

  remove(): void {
    remove(this.folder);
  }

  #tryMemberLock(identity: string, name: string, kind: 'exclusive' | 'shared'): Folder | undefined {
    return tryLockAt(makeFolder(this.path('locks', path.join(identity, name))), kind);
  }
}
