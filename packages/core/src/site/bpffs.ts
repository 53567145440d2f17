/** The BPF file system that holds the pins. */
import { Folder, isSystemError, mountBpffs, unless } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { entriesOf, fs, path } from '../store/files.js';
import { acquireLock } from '../store/lock.js';

const BPF_FS_MAGIC = 0xcafe4a11;

export function bpffsPath(chosen?: string): string {
  return path.resolve(chosen ?? (process.env.LIBXDP_BPFFS || '/sys/fs/bpf'));
}

export function isBpffs(folder: string): boolean {
  return unless(['ENOENT', 'ENOTDIR'], () => fs.statfsSync(folder).type >>> 0) === BPF_FS_MAGIC;
}

/** A mount lasts only as long as its mount namespace, and one that an ancestor process lacks was made for us. */
export function mountWouldLast(): boolean {
  // `ip netns exec` mounts a sysfs of its own, named after the namespace.
  const sysfsSource = [...fs.readFileSync('/proc/self/mounts', 'utf8').matchAll(/^(\S+) \/sys sysfs /gm)].at(-1)?.[1];
  if (sysfsSource && entriesOf('/run/netns').includes(sysfsSource)) return false;
  const own = fs.readlinkSync('/proc/self/ns/mnt');
  const hidden = ['EACCES', 'EPERM', 'ENOENT'];
  for (let pid = process.ppid; pid > 0; ) {
    if ((unless(hidden, () => fs.readlinkSync(`/proc/${pid}/ns/mnt`)) ?? own) !== own) return false;
    pid = Number(unless(hidden, () => /^PPid:\s*(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1]));
  }
  return true;
}

export async function ensureBpffs(folder: string): Promise<void> {
  if (isBpffs(folder)) return;
  const refuse = (reason: string, cause?: unknown) =>
    new XdpchainError('BPFFS_MISSING', `No BPF file system is mounted at ${folder}, and ${reason}`, { cause });
  if (!mountWouldLast()) {
    throw refuse(
      'one mounted from here (inside "ip netns exec" or another private mount namespace) would vanish with this ' +
        'command. Run xdpchain from outside with --netns NAME, or set LIBXDP_BPFFS to a lasting one.',
    );
  }
  try {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    // A second mount on top of the first would hide its pins.
    using mountPoint = Folder.open(folder);
    await acquireLock(mountPoint, folder);
    if (isBpffs(folder)) return;
    if (entriesOf(folder).length > 0) throw refuse('mounting one would hide its files. Name an empty folder.');
    mountBpffs(folder);
  } catch (cause) {
    if (!isSystemError(cause)) throw cause;
    throw refuse(`mounting one failed (${cause.code}). Mount it yourself: mount -t bpf bpf ${folder}`, cause);
  }
}
