/** Removes the pins of libxdp dispatchers that are attached nowhere. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Namespace, Program, unless } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { entriesOf, fs, remove } from '../store/files.js';
import { readManifest } from '../store/manifest.js';
import { DispatchFolder, withLibxdpLock } from './pins.js';
import { SLOTS } from './protocol.js';

/** libxdp lets go of its lock between pinning and attaching, so a folder this young may be about to be used. */
const SETTLE_MS = 1000;
const RELEASE_PATIENCE_MS = 3000;
const GONE = ['ENOENT', 'ESRCH', 'EACCES', 'EPERM', 'EINVAL'];

/** One path for each network namespace that has a mount or a process. */
function namespacePaths(): string[] {
  const mounted = [...fs.readFileSync('/proc/self/mounts', 'utf8').matchAll(/^\S+ (\S+) nsfs /gm)].map((match) =>
    (match[1] as string).replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8))),
  );
  const ofProcesses = entriesOf('/proc').flatMap((name) => (/^\d+$/.test(name) ? [`/proc/${name}/ns/net`] : []));
  const byInode = new Map(
    [...ofProcesses, ...mounted].map((file) => [unless(GONE, () => fs.statSync(file).ino), file]),
  );
  byInode.delete(undefined);
  return [...byInode.values()];
}

const attachedIn = (namespace: Namespace): number[] => namespace.interfaces().flatMap(({ xdp }) => Object.values(xdp));

function attachedAt(file: string): number[] {
  try {
    using namespace = Namespace.open(file);
    return attachedIn(namespace);
  } catch (error) {
    // It has gone meanwhile, or is another kind of namespace.
    if (error instanceof XdpchainError && error.code === 'NAMESPACE_NOT_FOUND') return [];
    throw error;
  }
}

/** A folder's name doesn't tell its namespace, and a bpffs may serve many. */
function unattached(folders: DispatchFolder[], own: Namespace): DispatchFolder[] {
  const without = (ids: number[]) => folders.filter(({ dispatcherId }) => !ids.includes(dispatcherId));
  return without(attachedIn(own)).length === 0
    ? []
    : without([...attachedIn(own), ...namespacePaths().flatMap(attachedAt)]);
}

function ownPrograms(folder: DispatchFolder): number[] {
  return Array.from({ length: SLOTS }, (_, slot) => {
    using program = folder.openProgram(slot);
    return program && readManifest(program.info().mapIds) ? [program.id] : [];
  }).flat();
}

function exists(programId: number): boolean {
  using program = unless(['ENOENT'], () => Program.fromId(programId));
  return program !== undefined;
}

/** Returns the folders that it removed. `isChosen` tells which interface indexes to look at. */
export async function cleanLibxdp(
  namespace: Namespace,
  bpffs: string,
  isChosen: (ifindex: number) => boolean,
): Promise<string[]> {
  const chosen = DispatchFolder.all(bpffs).filter(({ ifindex }) => isChosen(ifindex));
  const suspects = unattached(chosen, namespace);
  if (suspects.length === 0) return [];
  const newest = Math.max(...suspects.map(({ path }) => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0));
  await sleep(Math.min(SETTLE_MS, Math.max(0, newest + SETTLE_MS - Date.now())));

  const { stale, released } = await withLibxdpLock(bpffs, () => {
    const stale = unattached(suspects, namespace).filter(({ path }) => fs.existsSync(path));
    const unpinned = stale.flatMap(ownPrograms);
    for (const { path } of stale) remove(path);
    const kept = DispatchFolder.all(bpffs).flatMap(ownPrograms);
    return { stale, released: unpinned.filter((id) => !kept.includes(id)) };
  });
  // The kernel frees them a moment later, and until then their homes look alive.
  const deadline = performance.now() + RELEASE_PATIENCE_MS;
  while (released.some(exists) && performance.now() < deadline) await sleep(10);
  return stale.map(({ path }) => path);
}
