/** A link that is driven by a configuration file, for the tests of `apply`, `serve` and their faults. */
import { readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { readStatus } from '@xdpchain/core';
import { compileBpf, createRig } from '@xdpchain/testing';

export const COMMAND = fileURLToPath(new URL('../../packages/cli/bin/xdpchain.js', import.meta.url));
export const UNRULY_PLUGIN = fileURLToPath(new URL('unruly-plugin', import.meta.url));
export const PORTS = { allowed: 7001, blocked: 7002 };

/** Passes every packet unless its `verdict` constant says otherwise. */
export const passObject = () =>
  compileBpf(`
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
const volatile __u32 verdict = XDP_PASS;
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
	__uint(pinning, LIBBPF_PIN_BY_NAME);
} seen SEC(".maps");
SEC("xdp") int tally(struct xdp_md *ctx)
{
	__u32 key = 0;
	__u64 *count = bpf_map_lookup_elem(&seen, &key);
	if (count)
		__sync_fetch_and_add(count, 1);
	return verdict;
}
char _license[] SEC("license") = "Dual MIT/GPL";`);

export const object = (name, settings = {}) => ({ object: passObject(), name, ...settings });

/** A firewall that drops UDP to the blocked port, whatever else it is given. */
export const firewall = ({ rules = [], ...options } = {}) => ({
  plugin: 'firewall',
  options: { rules: [{ action: 'drop', proto: 'udp', dport: PORTS.blocked }, ...rules], ...options },
});

export function configuredLink(context) {
  const rig = createRig(context);
  const { host, peer } = rig.link();
  const { namespace } = host;
  const path = join(rig.directory, 'xdpchain.yaml');

  /** Replaces a file as an editor does. */
  const save = (name, content) => renameSync(rig.file(`${name}.new`, content), join(rig.directory, name));
  const write = (interfaces) => save('xdpchain.yaml', JSON.stringify({ version: 1, interfaces }, null, 1));
  const json = async (...args) => {
    const { code, stdout, stderr } = await namespace.xdpchain([...args, '--json']);
    if (code !== 0) throw new Error(JSON.parse(stderr.trim().split('\n').at(-1)).error.message);
    return JSON.parse(stdout);
  };
  return {
    rig,
    host,
    peer,
    namespace,
    path,
    save,
    write,
    json,
    /** Lists these as the programs of eth0. */
    configure: (programs, settings) => write({ eth0: { ...settings, programs } }),
    apply: (...flags) => json('apply', path, ...flags),
    status: async (name = 'eth0') => readStatus({ ...namespace.chainOptions, interface: name })[0],
    /** As `ip` sees it. */
    attachedId: (name = 'eth0') => JSON.parse(namespace.ip(`-j link show ${name}`))[0].xdp?.prog.id ?? null,
    pins: () => readdirSync(rig.bpffs, { recursive: true }).filter((entry) => entry.startsWith('xdpchain/')),
  };
}

/** Starts `serve` with metrics on the namespace's loopback, and waits until it is ready. */
export async function startServe({ namespace, path }, { env, flags = ['--metrics', '9100'] } = {}) {
  const serve = namespace.startXdpchain(['serve', path, ...flags], { env });
  await serve.waitFor(/\bready\b/);
  return serve;
}

/** One HTTP request to the listener of `startServe`. */
export async function request(namespace, route, method = 'GET') {
  const socket = await namespace.connect('127.0.0.1', 9100);
  socket.write(`${method} ${route} HTTP/1.0\r\n\r\n`);
  const answer = Buffer.concat(await socket.toArray()).toString();
  return { status: Number(answer.split(' ')[1]), body: answer.slice(answer.indexOf('\r\n\r\n') + 4) };
}

/** The value of the sample whose line starts with `xdpchain_<series> `. */
export async function metric(namespace, series) {
  const { body } = await request(namespace, '/metrics');
  const line = body.split('\n').find((each) => each.startsWith(`xdpchain_${series} `));
  return line === undefined ? undefined : Number(line.split(' ').at(-1));
}
