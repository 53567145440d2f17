import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';

test.for(['ipv4', 'ipv6'])('carries UDP and TCP over %s', async (family, context) => {
  const { host, peer } = createRig(context).link();
  const receiver = await host.namespace.udp(host[family], 53);
  (await peer.namespace.udp(peer[family])).send('hello', 53, host[family]);
  const [message, sender] = await once(receiver, 'message');
  expect([String(message), sender.address]).toEqual(['hello', peer[family]]);

  (await host.namespace.listen(host[family], 80)).on('connection', (socket) => socket.end('welcome'));
  const client = await peer.namespace.connect(host[family], 80);
  expect(String((await once(client, 'data'))[0])).toBe('welcome');
  await expect(peer.namespace.connect(host[family], 81)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
});

test('a compiled program decides real packets', async (context) => {
  const { host, peer } = createRig(context).link();
  const object = compileBpf('__attribute__((section("xdp"))) int drop(void *ctx) { return 1; }');
  host.namespace.ip('link', 'set', host.name, 'xdpdrv', 'object', object, 'section', 'xdp');
  await expect(peer.namespace.connect(host.ipv4, 80, { timeout: 100 })).rejects.toMatchObject({ code: 'ETIMEDOUT' });
});

test('commands see the bpffs, and end with the rig', async () => {
  const rig = createRig();
  const namespace = rig.namespace();
  const result = await namespace.run('sh', ['-c', 'cat; stat -fc %T "$LIBXDP_BPFFS"; exit 3'], { input: 'is ' });
  expect(result).toEqual({ code: 3, stdout: 'is bpf_fs\n', stderr: '' });
  await expect(namespace.start('true').waitFor('ready')).rejects.toThrow('without printing ready');
  const sleeper = namespace.start('sh', ['-c', 'echo ready >&2; exec sleep 60']);
  await sleeper.waitFor('ready');
  rig.close();
  expect((await sleeper.done).code).toBeNull();
  expect([rig.bpffs, `/run/netns/${namespace.name}`].filter(existsSync)).toEqual([]);
});

test.for(['throw new Error()', 'process.kill(process.pid, "SIGKILL")'])('nothing is left after %s', (ending) => {
  const run = (code) => {
    const script = `import { createRig } from '@xdpchain/testing'; const rig = createRig(); ${code}`;
    return spawnSync(process.execPath, ['--input-type=module', '-e', script], { encoding: 'utf8' }).stdout.trim();
  };
  const name = run(`console.log(rig.namespace().name); ${ending}`);
  run('');
  expect(name).toMatch(/-0$/);
  expect(readFileSync('/proc/self/mounts', 'utf8')).not.toContain(name.slice(0, -2));
});
