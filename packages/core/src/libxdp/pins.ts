/** libxdp's pins: `<bpffs>/xdp/dispatch-<ifindex>-<dispatcher ID>/prog<slot>-{prog,link}`, and nothing else. */
import { awaitRunningPrograms, Folder, Program, unless } from '@xdpchain/bpf';
import type { ChainSite } from '../site/site.js';
import { entriesOf, fs, makeFolder, path, remove } from '../store/files.js';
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
}

/** Removes a dispatcher's pins, unless it is attached. That empties its slots, so the packets inside it go first. */
export async function retireDispatcher({ namespace, bpffs }: ChainSite, ifindex: number, id: number): Promise<void> {
  const folder = new DispatchFolder(bpffs, ifindex, id);
  if (!fs.existsSync(folder.path) || Object.values(namespace.findInterface(ifindex)?.xdp ?? {}).includes(id)) return;
  await awaitRunningPrograms();
  await withLibxdpLock(bpffs, () => remove(folder.path));
}
