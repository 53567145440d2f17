/** Members' TC programs. They are filters at one priority, with handles made from the members' slots. */
import { attachTc, detachTc, ensureClsact, listTcFilters, removeClsact, type TcFilter } from '@xdpchain/bpf';
import { MOST_COMPANIONS } from '../member/stage.js';
import type { ChainSite } from '../site/site.js';
import { remove } from '../store/files.js';
import type { Home } from '../store/home.js';
import type { Member } from '../store/manifest.js';

const PRIORITY = 23;
const HANDLE_PREFIX = 0x7863;
const [HAS_FILTERS, MADE_QUEUE] = ['filters', 'clsact'];

const isSame = (a: TcFilter, b: TcFilter) =>
  a.direction === b.direction && a.priority === b.priority && a.handle === b.handle;

/** Makes the interface's companions exactly those of `members`. Without a home, it looks for ours and removes them. */
export function syncCompanions(
  site: Pick<ChainSite, 'namespace'>,
  ifindex: number,
  home: Home | null,
  members: Member[],
): void {
  const wanted = members.flatMap((member) =>
    member.companions.map(({ program, direction }, index) => {
      const handle = (HANDLE_PREFIX << 16) | (member.slot * MOST_COMPANIONS + index);
      return { member, program, direction, handle, priority: PRIORITY };
    }),
  );
  if (home && wanted.length === 0 && !home.has('marks', HAS_FILTERS)) return;

  site.namespace.run(() => {
    const present = listTcFilters(ifindex);
    if (home && wanted.length > 0) {
      home.add('marks', HAS_FILTERS);
      if (ensureClsact(ifindex)) home.add('marks', MADE_QUEUE);
      for (const filter of wanted) {
        using program = home.revision(filter.member).primary.openProgram(filter.program);
        if (present.find((other) => isSame(other, filter))?.programId !== program.id)
          attachTc(ifindex, filter, program);
      }
    }
    const ours = present.filter(({ priority, handle }) => priority === PRIORITY && handle >>> 16 === HANDLE_PREFIX);
    for (const filter of ours) if (!wanted.some((other) => isSame(other, filter))) detachTc(ifindex, filter);
    if (!home || wanted.length > 0) return;
    if (home.has('marks', MADE_QUEUE) && present.length === ours.length) removeClsact(ifindex);
    for (const mark of [MADE_QUEUE, HAS_FILTERS]) remove(home.path('marks', mark));
  });
}
