/** libxdp's pins: `<bpffs>/xdp/dispatch-<ifindex>-<dispatcher ID>/prog<slot>-{prog,link}`, and nothing else. */
import { awaitRunningPrograms, Folder, Program, unless } from '@xdpchain/bpf';
import { entriesOf, makeFolder, path, remove } from '../store/files.js';
import { acquireLock } from '../store/lock.js';

const rootOf = (bpffs: string) => path.join(bpffs, 'xdp');

/** Runs `work` under the lock that libxdp takes to read, pin, unpin and clean. */
export async function withLibxdpLock<Result>(bpffs: string, work: () => Result | Promise<Result>): Promise<Result> {
  using root = Folder.open(makeFolder(rootOf(bpffs)));
  await acquireLock(root, "libxdp's pins");
  return await work();
}

export class DispatchFolder {
  readonly path: string;

  constructor(
    readonly bpffs: string,
    readonly ifindex: number,
    readonly dispatcherId: number,
  ) {
    this.path = path.join(rootOf(bpffs), `dispatch-${ifindex}-${dispatcherId}`);
  }

  static all(bpffs: string): DispatchFolder[] {
    return entriesOf(rootOf(bpffs)).flatMap((name) => {
      const match = /^dispatch-(\d+)-(\d+)$/.exec(name);
      return match ? [new DispatchFolder(bpffs, Number(match[1]), Number(match[2]))] : [];
    });
  }

  pin(slot: number, kind: 'prog' | 'link'): string {
    return path.join(this.path, `prog${slot}-${kind}`);
  }

  openProgram(slot: number): Program | undefined {
    return unless(['ENOENT'], () => Program.open(this.pin(slot, 'prog')));
  }

  /** For a dispatcher that is not attached. Unpinning empties its slots, so the packets inside it go first. */
  async retire(): Promise<void> {
    if (entriesOf(this.path).length > 0) await awaitRunningPrograms();
    if (entriesOf(rootOf(this.bpffs)).length > 0) await withLibxdpLock(this.bpffs, () => remove(this.path));
  }
}
