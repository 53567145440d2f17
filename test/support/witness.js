/** What the kernel says, asked without xdpchain. */
import { execFileSync, spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';

/** `{ mode, id, name }` of the program that `ip` sees on a link end, or undefined. */
export function attached({ namespace, name }) {
  const [{ xdp }] = JSON.parse(namespace.ip('-j', 'link', 'show', 'dev', name));
  return xdp && { mode: { 1: 'native', 2: 'skb' }[xdp.mode], id: xdp.prog.id, name: xdp.prog.name };
}

/** Everything under xdpchain's folder in the rig's bpffs. */
export function pins(rig) {
  const found = spawnSync('find', [join(rig.bpffs, 'xdpchain'), '-mindepth', '1', '-printf', '%P\n'], {
    encoding: 'utf8',
  });
  return found.stdout.split('\n').filter(Boolean).sort();
}

/** Those of the IDs that still name a `prog` or a `map`. */
export function surviving(kind, ids) {
  const script = join(import.meta.dirname, 'live-ids.py');
  const live = new Set(JSON.parse(execFileSync('python3', [script, kind])));
  return [...ids].filter((id) => live.has(id));
}

export const mapsOfProgram = (id) =>
  JSON.parse(execFileSync('bpftool', ['-j', 'prog', 'show', 'id', `${id}`])).map_ids ?? [];

/** This process's descriptors, but for those that Node.js opens on its own. */
export function descriptors() {
  return readdirSync('/proc/self/fd')
    .flatMap((fd) => {
      try {
        const target = readlinkSync(`/proc/self/fd/${fd}`);
        const isNetlink = readFileSync('/proc/self/net/netlink', 'latin1').includes(
          ` ${/^socket:\[(\d+)/.exec(target)?.[1]}`,
        );
        return /bpf|xdpchain|netns|^net:|^\/$/.test(target) || isNetlink ? [target] : [];
      } catch {
        return [];
      }
    })
    .sort();
}

/** Whether a ping from the peer reaches the host. */
export async function pings({ host, peer }, ...args) {
  const wait = process.env.XDPCHAIN_GUEST ? '3' : '0.5';
  return (await peer.namespace.run('ping', ['-c1', `-W${wait}`, ...args, host.ipv4])).code === 0;
}
