/** Attaches bpf/monitor.bpf.c and reads its maps. */
import { statSync } from 'node:fs';
import { constants } from 'node:os';
import { ACTIONS, printable, XdpchainError } from '@xdpchain/core';
import {
  BpfObject,
  isSystemError,
  type Link,
  type LoadedBpfObject,
  type Namespace,
  possibleCpus,
} from '@xdpchain/core/bpf';
import type { Count, Counter } from './counts.js';
import { activeEntries } from './per-cpu.js';

const TRACEPOINTS: Partial<Record<Counter, string>> = {
  redirect: 'xdp_redirect',
  redirect_err: 'xdp_redirect_err',
  xdp_exception: 'xdp_exception',
  enqueue: 'xdp_cpumap_enqueue',
  kthread: 'xdp_cpumap_kthread',
  devmap_xmit: 'xdp_devmap_xmit',
  xdp_tx_err: 'xdp_bulk_tx',
};
const MAX_DEVICES = 33;
const ERRNO_NAMES = new Map<number, string>([
  ...Object.entries(constants.errno).map(([name, number]) => [number, name] as const),
  [constants.errno.EOPNOTSUPP, 'EOPNOTSUPP'],
  [524, 'ENOTSUPP'],
]);

export interface Watch {
  counters: readonly Counter[];
  /** Whose devices get their names. */
  namespace: Namespace;
  /** Only these devices of the namespace, or all of its devices; otherwise those of every namespace. */
  devices?: readonly number[] | 'all';
  cpumapId?: number;
  object?: BpfObject;
}

export class Tracepoints implements Disposable {
  /** Why each tracepoint that was asked for and is not attached can't be used. */
  readonly missing = new Map<string, string>();
  readonly #handles: (LoadedBpfObject | Link)[] = [];
  readonly #names = new Map<string, string>();
  readonly #inode: number;
  #maps: LoadedBpfObject | undefined;

  static async attach(watch: Watch): Promise<Tracepoints> {
    const tracepoints = new Tracepoints(watch);
    const object = watch.object ?? BpfObject.open(new URL('../monitor.bpf.o', import.meta.url));
    const names = watch.counters.flatMap((counter) => TRACEPOINTS[counter] ?? []);
    // Each load reads the kernel's BTF, so they are tried one by one only if together they fail.
    if (await tracepoints.#attach(object, names)) {
      for (const name of names) {
        const reason = await tracepoints.#attach(object, [name]);
        if (reason) tracepoints.missing.set(name, reason);
      }
    }
    return tracepoints;
  }

  private constructor(private readonly watch: Watch) {
    this.#inode = watch.namespace.run(() => statSync('/proc/thread-self/ns/net').ino);
  }

  get attached(): boolean {
    return this.#maps !== undefined;
  }

  /** Attaches all or none, and returns the reason for none. */
  async #attach(object: BpfObject, names: string[]): Promise<string | undefined> {
    const { devices, cpumapId = 0 } = this.watch;
    const listed = typeof devices === 'object' ? devices : [];
    const handles: (LoadedBpfObject | Link)[] = [];
    try {
      const shared = this.#maps;
      const loaded = await object.load({
        programs: Object.fromEntries(names.map((name) => [`on_${name}`, {}])),
        constants: {
          only_namespace: devices ? this.#inode : 0,
          device_count: listed.length,
          devices: Array.from({ length: MAX_DEVICES }, (_, index) => listed[index] ?? 0),
          only_cpumap: cpumapId,
        },
        mapSizes: { enqueued: possibleCpus() },
        reuseMaps: shared && Object.fromEntries(['tallies', 'enqueued', 'events'].map((map) => [map, shared.map(map)])),
      });
      handles.push(loaded);
      for (const program of loaded.programs.values()) handles.push(program.attachTracepoint());
      this.#maps ??= loaded;
      this.#handles.push(...handles);
      return undefined;
    } catch (error) {
      for (const handle of handles) handle.close();
      if (!(error instanceof XdpchainError) && !isSystemError(error)) throw error;
      return error.message.split('\n')[0];
    }
  }

  read(): Count[] {
    const counts: Count[] = [];
    if (!this.#maps) return counts;
    for (const { key, cpu, values } of activeEntries(this.#maps.map('tallies'))) {
      const [packets, drops, third] = values;
      const byKey: Count[] = [
        { counter: 'redirect', cpu, packets },
        { counter: 'kthread', cpu, packets, drops, sleeps: third },
        { counter: 'xdp_stats', cpu, packets, drops, redirects: third },
        { counter: 'uncounted', cpu, packets, drops, errors: third },
      ];
      counts.push(byKey[key.readUInt32LE()] as Count);
    }
    for (const { key, cpu, values } of activeEntries(this.#maps.map('enqueued'))) {
      const [packets, drops, , bulks] = values;
      counts.push({ counter: 'enqueue', toCpu: key.readUInt32LE(), cpu, packets, drops, bulks });
    }
    for (const { key, cpu, values } of activeEntries(this.#maps.map('events'))) {
      counts.push(this.#describeEvent(key, cpu, values));
    }
    return counts;
  }

  #describeEvent(key: Buffer, cpu: number, [packets, drops, errors, bulks]: number[]): Count {
    const [kind, code = 0, inode = 0, from = 0, to = 0] = [0, 4, 8, 12, 16].map((at) => key.readUInt32LE(at));
    const errno = code ? (ERRNO_NAMES.get(code) ?? `Unknown(${code})`) : undefined;
    if (kind === 0) return { counter: 'redirect_err', errno, cpu, errors };
    if (kind === 1) return { counter: 'xdp_exception', action: ACTIONS[code] ?? 'XDP_UNKNOWN', cpu, errors };
    if (kind === 3) return { counter: 'xdp_tx_err', errno: errno ?? 'Unknown', cpu, drops };
    const route = { from: this.#nameOf(inode, from), to: this.#nameOf(inode, to) };
    return { counter: 'devmap_xmit', ...route, errno, cpu, packets, drops, errors, bulks };
  }

  /** A device keeps its first name, so that its counts can still be subtracted once it is renamed or gone. */
  #nameOf(inode: number, ifindex: number): string {
    const anonymous = `${ifindex}@net${inode}`;
    let name = this.#names.get(anonymous);
    if (name === undefined) {
      name = printable((inode === this.#inode && this.watch.namespace.findInterface(ifindex)?.name) || anonymous);
      this.#names.set(anonymous, name);
    }
    return name;
  }

  [Symbol.dispose](): void {
    for (const handle of this.#handles.splice(0)) handle.close();
  }
}
