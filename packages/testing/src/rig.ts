import { execFileSync, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { TestNamespace } from './namespace.js';

/** Under /run, a bpffs stays visible inside `ip netns exec`, which hides /sys/fs/bpf. */
const ROOT = '/run/xdpchain-testing';

export interface LinkOptions {
  /** The interface's name at both ends; `eth<n>` for the rig's n-th link unless set, counting from 0. */
  name?: string;
  mtu?: number;
  queues?: number;
  /** False leaves the link without addresses or neighbours, and so without any traffic of its own. */
  addresses?: boolean;
}

/** One end of a veth pair. On the n-th link they are 10.77.n.1 and .2 in a /24, and fd77:n::1 and ::2 in a /64. */
export interface LinkEnd {
  readonly namespace: TestNamespace;
  readonly name: string;
  readonly ifindex: number;
  readonly mac: string;
  readonly ipv4: string;
  readonly ipv6: string;
}

export interface Link {
  readonly host: LinkEnd;
  readonly peer: LinkEnd;
}

const openRigs = new Set<Rig>();
let swept = false;

/** Throwaway namespaces, veth pairs, a bpffs and a scratch folder. Needs root, `ip` and `ethtool`. */
export class Rig implements Disposable {
  readonly #id = `xt${process.pid}-${randomBytes(3).toString('hex')}`;
  readonly #namespaces: TestNamespace[] = [];
  #links = 0;
  readonly bpffs = join(ROOT, this.#id, 'bpffs');
  readonly directory = join(ROOT, this.#id, 'files');

  /** @internal */
  constructor() {
    mkdirSync(this.directory, { recursive: true });
    openRigs.add(this);
    mkdirSync(this.bpffs);
    execFileSync('mount', ['-t', 'bpf', 'bpf', this.bpffs], { stdio: 'pipe' });
  }

  /** A new namespace, with `lo` up. */
  namespace(): TestNamespace {
    const namespace = new TestNamespace(`${this.#id}-${this.#namespaces.length}`, this.bpffs);
    this.#namespaces.push(namespace);
    execFileSync('ip', ['netns', 'add', namespace.name], { stdio: 'pipe' });
    namespace.ip('link set lo up');
    return namespace;
  }

  /**
   * Joins two namespaces, new ones unless given, with a veth pair. Each end knows the other's MAC address, sends
   * finished checksums and takes frames that XDP transmits or redirects.
   */
  link(options: LinkOptions & { host?: TestNamespace; peer?: TestNamespace } = {}): Link {
    const number = this.#links++;
    const { name = `eth${number}`, mtu = 1500, queues = 1, addresses = true } = options;
    const describe = (side: number, namespace = this.namespace()) => ({
      namespace,
      name,
      mac: `02:00:00:00:${number.toString(16).padStart(2, '0')}:0${side}`,
      ipv4: `10.77.${number}.${side}`,
      ipv6: number ? `fd77:${number}::${side}` : `fd77::${side}`,
    });
    const host = describe(1, options.host);
    const peer = describe(2, options.peer);
    const shared = `mtu ${mtu} numtxqueues ${queues} numrxqueues ${queues}`;
    const farEnd = `name ${name} address ${peer.mac} ${shared} netns ${peer.namespace.name}`;
    host.namespace.ip(`link add name ${name} address ${host.mac} ${shared} type veth peer ${farEnd}`);
    const link = {
      host: bringUp(host, addresses ? peer : undefined),
      peer: bringUp(peer, addresses ? host : undefined),
    };
    if (addresses) awaitMulticastReports(link.host);
    return link;
  }

  /** Writes a file in the scratch folder and returns its path. */
  file(name: string, content: string | Uint8Array): string {
    const path = join(this.directory, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content);
    return path;
  }

  close(): void {
    if (!openRigs.delete(this)) return;
    for (const namespace of this.#namespaces) namespace.release();
    removeRig(this.#id);
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/**
 * Makes a rig. Given a test's context, it closes when that test ends. One that is left open closes when the process
 * exits, and what a killed process left is removed by the next that makes a rig.
 */
export function createRig(context?: { onTestFinished(cleanUp: () => void): void }): Rig {
  if (process.geteuid?.() !== 0) throw new Error('A rig makes namespaces and mounts a bpffs: run the tests as root.');
  if (!swept) {
    swept = true;
    process.on('exit', () => {
      for (const rig of openRigs) rig.close();
    });
    for (const id of entries(ROOT)) if (!existsSync(`/proc/${Number.parseInt(id.slice(2), 10)}`)) removeRig(id);
  }
  const rig = new Rig();
  context?.onTestFinished(() => rig.close());
  return rig;
}

function bringUp(end: Omit<LinkEnd, 'ifindex'>, neighbour: Omit<LinkEnd, 'ifindex'> | undefined): LinkEnd {
  const commands = ['link set dev "$1" addrgenmode none', 'link set dev "$1" up'];
  if (neighbour) {
    commands.push(
      `address add ${end.ipv4}/24 dev "$1"`,
      `address add ${end.ipv6}/64 dev "$1" nodad`,
      ...[neighbour.ipv4, neighbour.ipv6].map((ip) => `neighbour add ${ip} lladdr ${neighbour.mac} dev "$1"`),
    );
  }
  const script = [
    // The reports of a new address then take milliseconds, not a second.
    'echo 1 >"/proc/sys/net/ipv6/conf/$1/mldv2_unsolicited_report_interval"',
    `ip -batch - <<END\n${commands.join('\n')}\nEND`,
    // A veth tells its peer that it takes redirected frames only if GRO is switched on while it is up.
    'ethtool -K "$1" gro on tx off >/dev/null',
    'cat "/sys/class/net/$1/ifindex"',
  ];
  return { ...end, ifindex: Number(runScript(end, script)) };
}

/** Each end reports its IPv6 address twice, which must not happen amid a test's packet counts. */
function awaitMulticastReports(end: LinkEnd): void {
  runScript(end, [
    'cd "/sys/class/net/$1/statistics"',
    'for attempt in $(seq 200); do',
    '  read received <rx_packets; read sent <tx_packets',
    '  if [ "$received" -ge 2 ] && [ "$sent" -ge 2 ]; then break; fi',
    '  sleep 0.005',
    'done',
  ]);
}

/** The script gets the interface's name as $1. */
function runScript({ namespace, name }: Pick<LinkEnd, 'namespace' | 'name'>, lines: string[]): string {
  const args = ['netns', 'exec', namespace.name, 'sh', '-ec', lines.join('\n'), 'sh', name];
  return execFileSync('ip', args, { encoding: 'utf8', stdio: 'pipe' });
}

function entries(folder: string): string[] {
  return existsSync(folder) ? readdirSync(folder) : [];
}

function removeRig(id: string): void {
  const namespaces = entries('/run/netns').filter((name) => name.startsWith(`${id}-`));
  const input = namespaces.map((name) => `netns delete ${name}\n`).join('');
  if (input) spawnSync('ip', ['-force', '-batch', '-'], { input });
  spawnSync('umount', ['--lazy', join(ROOT, id, 'bpffs')]);
  rmSync(join(ROOT, id), { recursive: true, force: true });
}
