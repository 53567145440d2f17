/** Removes what vanished interfaces and killed processes left. */
import { Namespace, type NetworkInterface } from '@xdpchain/bpf';
import { PendingChange } from '../confirm/pending.js';
import { cleanLibxdp } from '../libxdp/clean.js';
import { type Log, silentLog } from '../log.js';
import { bpffsPath } from '../site/bpffs.js';
import { requirePrivileges } from '../site/privileges.js';
import { type ChainSite, interfaceSite } from '../site/site.js';
import { Home } from '../store/home.js';
import { removeAbandonedMarks } from '../store/served.js';
import { commit } from './commit.js';
import { createHooks } from './hooks.js';
import { type ChainState, NO_CHAIN, readState } from './state.js';
import type { StatusOptions } from './status.js';
import { sweep } from './sweep.js';

export interface CleanResult {
  /** Folders of pins that were removed or tidied. */
  pins: string[];
  /** Temporary members whose process had gone. */
  members: { interface: string; name: string }[];
}

const orphansOf = ({ members, home }: ChainState) => members.filter((member) => home?.isOrphan(member));

export async function removeOrphans(site: ChainSite): Promise<CleanResult['members']> {
  const source = (state: ChainState) => ({ remove: orphansOf(state).map(({ id }) => id), force: true });
  const host = {
    site,
    options: {},
    hooks: createHooks(),
    findPlugin: () => Promise.reject(new Error('unused when forced')),
  };
  return (await commit([{ host, source }])).flatMap(({ summary }) =>
    summary.members
      .filter(({ change }) => change === 'remove')
      .map(({ name }) => ({ interface: summary.interface, name })),
  );
}

/** A home that is locked is being changed, and its holder sweeps it. */
async function sweepUnlessBusy(namespace: Namespace, home: Home, link: NetworkInterface | undefined): Promise<boolean> {
  using lock = home.tryLock();
  if (!lock) return false;
  const state = link ? readState({ bpffs: home.bpffs, link: () => namespace.interface(link.index) }) : NO_CHAIN;
  // Alive but not ours to see: another namespace's chain, or one in a newer format.
  if (state.home?.name !== home.name && home.isAlive()) return false;
  return sweep({ namespace, sandbox: false }, state.readOnly === null ? link?.index : undefined, home, state);
}

/** With `interface`, only what that one left; if it has gone, what all vanished interfaces of the namespace left. */
export async function clean(options: StatusOptions & { logger?: Log } = {}): Promise<CleanResult> {
  requirePrivileges();
  using namespace = Namespace.open(options.netns);
  const bpffs = bpffsPath(options.bpffs);
  const named = options.interface === undefined ? undefined : namespace.findInterface(options.interface);
  const links = new Map(namespace.interfaces().map((link) => [link.index, link]));
  const chosen = options.interface === undefined ? [...links.values()] : [named].filter((link) => link !== undefined);
  const isChosen = (ifindex: number) => options.interface === undefined || links.get(ifindex)?.index === named?.index;
  // First, since these pins keep our own programs, and so their homes, alive.
  const result: CleanResult = { pins: await cleanLibxdp(namespace, bpffs, isChosen), members: [] };

  // First, because their pins keep earlier chains alive.
  if (options.interface === undefined)
    result.pins.push(...PendingChange.removeAbandoned(bpffs), ...removeAbandonedMarks(bpffs));

  const visited = new Set<string>();
  for (const link of chosen.filter(({ xdp }) => Object.keys(xdp).length > 0)) {
    const site = interfaceSite(namespace, link.name, bpffs, options.logger ?? silentLog);
    const state = readState(site, link);
    if (!state.home) continue;
    visited.add(state.home.folder);
    if (await sweepUnlessBusy(namespace, state.home, link)) result.pins.push(state.home.folder);
    if (orphansOf(state).length > 0) result.members.push(...(await removeOrphans(site)));
  }

  for (const home of Home.all(bpffs).filter(({ folder }) => !visited.has(folder))) {
    const isOfThisNamespace = home.origin.cookie === namespace.cookie;
    const link = isOfThisNamespace ? links.get(home.origin.ifindex) : undefined;
    if (options.interface !== undefined && !(isOfThisNamespace && link?.index === named?.index)) continue;
    if (await sweepUnlessBusy(namespace, home, link)) result.pins.push(home.folder);
  }
  return result;
}
