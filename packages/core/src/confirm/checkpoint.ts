/**
 * A chain kept aside, to be put back exactly as it was: its attached programs, and hard links to its pins. Nothing is
 * read or loaded again, so it doesn't matter what has become of its objects, lists and plugins on disk.
 */
import { type NetworkInterface, Program, type XdpMode } from '@xdpchain/bpf';
import { type Attachment, replaceProgram } from '../chain/attach.js';
import { syncCompanions } from '../chain/companions.js';
import { lockChain } from '../chain/locking.js';
import { readState, unusableChain } from '../chain/state.js';
import { sweep } from '../chain/sweep.js';
import { DispatchFolder, retireDispatcher, withLibxdpLock } from '../libxdp/pins.js';
import type { ChainSite } from '../site/site.js';
import { entriesOf, fs, makeFolder, path, remove } from '../store/files.js';
import { Home } from '../store/home.js';

/** A home's locks and marks describe the present, so they are not kept. */
const KEPT_PARTS = ['members', 'engine', 'anchors'];
/** An offloaded program runs beside the one on the host. */
const PLACES: XdpMode[][] = [['native', 'skb'], ['hw']];

function linkTree(from: string, to: string): void {
  const source = fs.statSync(from, { throwIfNoEntry: false });
  if (source?.isDirectory()) {
    makeFolder(to);
    for (const name of entriesOf(from)) linkTree(path.join(from, name), path.join(to, name));
  } else if (source && fs.statSync(to, { throwIfNoEntry: false })?.ino !== source.ino) {
    remove(to);
    fs.linkSync(from, to);
  }
}

const pinsIn = (checkpoint: string): string => path.join(checkpoint, 'pins');
/** A libxdp dispatcher runs its members only while their links are pinned. They are kept by its ID. */
const libxdpPinsIn = (checkpoint: string, id = ''): string => path.join(checkpoint, 'libxdp', id);

export async function saveCheckpoint(site: ChainSite, checkpoint: string): Promise<void> {
  const { home, lock, state } = await lockChain(site);
  try {
    if (state.readOnly !== null) throw unusableChain(state);
    makeFolder(checkpoint);
    for (const [mode, id] of Object.entries(state.link.xdp)) {
      using program = Program.fromId(id);
      program.pin(path.join(checkpoint, mode));
      if (state.libxdp)
        linkTree(new DispatchFolder(site.bpffs, state.link.index, id).path, libxdpPinsIn(checkpoint, `${id}`));
    }
    const copy = new Home(pinsIn(checkpoint), home.name);
    for (const part of state.home ? KEPT_PARTS : [])
      linkTree(path.join(home.folder, part), path.join(copy.folder, part));
  } finally {
    await sweep(site, state.link.index, home, state).finally(() => lock.close());
  }
}

async function swapBack(site: ChainSite, link: NetworkInterface, checkpoint: string, modes: XdpMode[]): Promise<void> {
  const runningMode = modes.find((mode) => link.xdp[mode] !== undefined);
  const savedMode = modes.find((mode) => fs.existsSync(path.join(checkpoint, mode)));
  using running = runningMode && Program.fromId(link.xdp[runningMode] as number);
  using saved = savedMode && Program.open(path.join(checkpoint, savedMode));
  const attachment = (mode?: XdpMode, program?: Program): Attachment | null =>
    mode && program ? { mode, program } : null;
  if (running?.id === saved?.id && runningMode === savedMode) return;
  await replaceProgram(site, link, attachment(runningMode, running), attachment(savedMode, saved));
}

export async function restoreCheckpoint(site: ChainSite, checkpoint: string): Promise<void> {
  const { home: present, lock, state } = await lockChain(site);
  using _lock = lock;
  const [copy] = Home.all(pinsIn(checkpoint));
  const earlier = copy && copy.name !== present.name ? new Home(present.bpffs, copy.name) : present;
  using _earlierLock = earlier === present ? undefined : await earlier.lock(state.link.name);
  try {
    if (copy) linkTree(copy.folder, earlier.folder);
    const swapAll = async () => {
      for (const modes of PLACES) await swapBack(site, site.link(), checkpoint, modes);
    };
    const [id] = entriesOf(libxdpPinsIn(checkpoint));
    if (id === undefined) await swapAll();
    else {
      await withLibxdpLock(site.bpffs, () => {
        linkTree(libxdpPinsIn(checkpoint, id), new DispatchFolder(site.bpffs, state.link.index, Number(id)).path);
        return swapAll();
      });
    }
    if (state.libxdp && state.program) await retireDispatcher(site, state.link.index, state.program.id);
  } finally {
    const now = readState(site);
    // Companions that the earlier chain lacks are marked in the present home alone.
    if (earlier !== present && now.home?.name === earlier.name) syncCompanions(site, now.link.index, present, []);
    for (const home of new Set([present, earlier])) await sweep(site, now.link.index, home, now);
  }
}
