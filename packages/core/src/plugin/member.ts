/** What a plugin's code sees of its member. */
import { type BpfMap, type Folder, isSystemError, type Namespace, type NetworkInterface, unless } from '@xdpchain/bpf';
import type { ChainOptions, ChangeRequest } from '../api.js';
import { lockChain } from '../chain/locking.js';
import { attachedIds, type ChainState, homeOf, readState, toStatus } from '../chain/state.js';
import { XdpchainError } from '../errors.js';
import type { Log } from '../log.js';
import type { PluginEdit } from '../member/wanted.js';
import type { InterfaceStatus } from '../model.js';
import type { ChainSite } from '../site/site.js';
import type { Member } from '../store/manifest.js';
import type { Revision } from '../store/revision.js';
import type { Lease, Plugin, PluginMember } from './contract.js';

export interface MemberHost {
  readonly site: ChainSite;
  readonly options: ChainOptions;
  change(request: ChangeRequest): Promise<unknown>;
}

interface Snapshot {
  state: ChainState;
  member: Member;
  revision: Revision;
}

export function findPluginMember({ members, link }: ChainState, name: string): Member {
  const member = members.find((other) => other.name === name && other.plugin !== null);
  if (member) return member;
  throw new XdpchainError(
    'MEMBER_NOT_FOUND',
    `${link.name} does not run ${name}. Load it first: xdpchain load ${link.name} ${name}`,
  );
}

export class RunningMember implements PluginMember<unknown> {
  readonly namespace: Namespace;
  readonly sandbox: boolean;
  readonly #host: MemberHost;
  readonly #plugin: Plugin;
  readonly #maps = new Map<string, BpfMap>();
  readonly #leases = new Set<Folder>();
  readonly #cleanUps: (() => void | Promise<void>)[] = [];
  #snapshot: Snapshot | undefined;
  #closed = false;

  constructor(
    host: MemberHost,
    plugin: Plugin,
    readonly name: string,
    readonly log: Log,
  ) {
    this.#host = host;
    this.#plugin = plugin;
    this.namespace = host.site.namespace;
    this.sandbox = host.site.sandbox;
  }

  get interface(): NetworkInterface {
    return this.#host.site.link();
  }

  get options(): unknown {
    return this.#reading(({ revision }) => revision.record.options);
  }

  map<Key, Value>(name: string): BpfMap<Key, Value> {
    return this.#reading(({ revision, member }) => {
      const map = this.#maps.get(name) ?? revision.openMap(name, member.twins, member.name);
      this.#maps.set(name, map);
      return map as BpfMap<Key, Value>;
    });
  }

  status(): InterfaceStatus {
    return toStatus(readState(this.#host.site));
  }

  async locked<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    this.refresh();
    using _lock = (await lockChain(this.#host.site)).lock;
    return await work();
  }

  async update(edit: (options: unknown) => unknown, input?: unknown): Promise<void> {
    const editOptions = (running: unknown) => edit(running ?? this.options);
    const spec: PluginEdit = {
      plugin: this.#plugin,
      name: this.name,
      replace: true,
      inPlace: true,
      editOptions,
      input,
    };
    await this.#host.change({ add: [spec] });
  }

  async lease(resource: string): Promise<Lease> {
    const { state, member } = this.refresh();
    const folder = homeOf(state).tryLease(member.identity, resource);
    if (!folder) {
      const message = `Another process holds "${resource}" of ${this.name} on ${state.link.name}; stop that one first.`;
      throw new XdpchainError('LEASE_HELD', message);
    }
    this.#leases.add(folder);
    const release = () => {
      this.#leases.delete(folder);
      folder.close();
    };
    return { release };
  }

  onClose(cleanUp: () => void | Promise<void>): void {
    this.#cleanUps.push(cleanUp);
  }

  /** Catches up with the kernel. Maps that a replacement kept stay open, and the others are closed. */
  refresh(): Snapshot {
    if (this.#closed) throw new XdpchainError('CLOSED', `This handle on ${this.name} has been closed.`);
    const link = this.#host.site.link();
    const before = this.#snapshot;
    if (before && attachedIds(before.state.link) === attachedIds(link)) return before;
    const state = readState(this.#host.site, link);
    const member = findPluginMember(state, this.name);
    const isSameLoad = before?.member.revision === member.revision && before.member.twins === member.twins;
    const revision = isSameLoad ? before.revision : homeOf(state).revision(member);
    for (const [name, map] of isSameLoad ? [] : this.#maps) {
      using now = revision.primary.hasMap(name)
        ? unless(['ENOENT'], () => revision.openMap(name, member.twins))
        : undefined;
      if (now?.info.id === map.info.id) continue;
      map.close();
      this.#maps.delete(name);
    }
    this.#snapshot = { state, member, revision };
    return this.#snapshot;
  }

  async close(): Promise<void> {
    for (const cleanUp of this.#cleanUps.splice(0).reverse()) {
      try {
        await cleanUp();
      } catch (error) {
        this.log.warn(`Cleaning up failed. ${(error as Error).message}`);
      }
    }
    this.#closed = true;
    for (const handle of [...this.#leases, ...this.#maps.values()]) handle.close();
  }

  /** The pins may be retired between finding them and opening them. */
  #reading<Result>(read: (snapshot: Snapshot) => Result): Result {
    for (;;) {
      const snapshot = this.refresh();
      try {
        return read(snapshot);
      } catch (error) {
        if (!isSystemError(error, 'ENOENT') || this.refresh() === snapshot) throw error;
      }
    }
  }
}
