import { awaitRunningPrograms, MapType, unless } from '@xdpchain/bpf';
import type { ChainSite } from '../site/site.js';
import { remove } from '../store/files.js';
import type { Home, HomePart } from '../store/home.js';
import { syncCompanions } from './companions.js';
import type { EngineState } from './state.js';

function hasProgramArray(home: Home, revision: string): boolean {
  const maps = unless(['ENOENT'], () => home.revision({ name: revision, revision }).record.maps);
  return Object.values(maps ?? {}).some(({ type }) => type === MapType.prog_array);
}

/**
 * Removes from a locked home whatever the running chain doesn't need, and tells whether there was any. It ends every
 * change, whether that succeeded or not, so it also clears what a killed process left.
 */
export async function sweep(
  site: Pick<ChainSite, 'namespace' | 'sandbox'>,
  ifindex: number | undefined,
  home: Home,
  running: EngineState,
): Promise<boolean> {
  const isOurs = running.home?.name === home.name;
  const members = isOurs ? running.members : [];
  const stale = (part: HomePart, needed: (string | null)[]) =>
    home.list(part).filter((name) => !isOurs || !needed.includes(name));
  const revisions = stale(
    'members',
    members.map(({ revision }) => revision),
  );
  const pins = stale('engine', running.pins);
  const entries = [
    ...revisions.map((name) => home.path('members', name)),
    ...pins.map((name) => home.path('engine', name)),
    ...stale(
      'locks',
      members.map(({ identity }) => identity),
    ).map((name) => home.path('locks', name)),
    ...stale('anchors', running.anchors).map((name) => home.path('anchors', name)),
  ];

  // Another home's chain may run on the interface by now, and then the filters are its own.
  if (!site.sandbox && ifindex !== undefined && (isOurs || running.home === null))
    syncCompanions(site, ifindex, home, members);
  // Unpinning a program array empties it, under packets that may still be in the old chain.
  const emptiesArrays =
    pins.some((name) => name.startsWith('calls-')) || revisions.some((name) => hasProgramArray(home, name));
  if (emptiesArrays && !site.sandbox) await awaitRunningPrograms();
  for (const entry of entries) remove(entry);
  if (!isOurs) home.remove();
  return entries.length > 0 || !isOurs;
}
