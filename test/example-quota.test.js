import { once } from 'node:events';
import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { openChain } from '@xdpchain/core';
import { compileBpf, createRig } from '@xdpchain/testing';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { succeeded } from './support/installed.js';
import { createScratch, ROOT, run } from './support/npm.js';

const scratch = createScratch();
const folder = join(scratch.path, 'quota');
/** With IP and UDP headers, 100 bytes. */
const PAYLOAD = Buffer.alloc(72);

beforeAll(async () => {
  cpSync(join(ROOT, 'examples/plugin-quota'), folder, {
    recursive: true,
    filter: (path) => !path.endsWith('node_modules'),
  });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  await run(folder, 'npm', ['run', 'build']);
});
afterAll(scratch.remove);

async function setUp(context) {
  const { host, peer } = createRig(context).link();
  const [server, client] = await Promise.all([host.namespace.udp(host.ipv4, 7), peer.namespace.udp(peer.ipv4, 7)]);
  const start = (...args) => host.namespace.startXdpchain([...args, '--plugin-path', folder]);
  const xdpchain = (...args) => start(...args).done;
  const usage = async () => JSON.parse(succeeded(await xdpchain('quota', 'usage', 'eth0', '--json')))[peer.ipv4];
  const send = () => client.send(PAYLOAD, 7, host.ipv4);
  const exchange = async () => {
    send();
    await once(server, 'message');
    server.send(PAYLOAD, 7, peer.ipv4);
    await once(client, 'message');
  };
  return { host, peer, start, xdpchain, usage, send, exchange };
}

test('charges both directions, reports the overrun to one watcher, and then drops', async (context) => {
  const { host, peer, start, xdpchain, usage, send, exchange } = await setUp(context);
  succeeded(await xdpchain('load', 'eth0', 'quota', '--set', 'bytes=400'));
  const watcher = start('quota', 'watch', 'eth0');
  await watcher.waitFor('ready');
  expect((await xdpchain('quota', 'watch', 'eth0')).stderr).toContain('LEASE_HELD');
  await exchange();
  await exchange();
  await watcher.waitFor(`${peer.ipv4} ran over`);
  succeeded(await watcher.stop());
  succeeded(await xdpchain('stats', 'eth0', '--on'));
  send();
  expect(succeeded(await xdpchain('stats', 'eth0'))).toMatch(/quota +\d+ +XDP_DROP +1 /);
  expect(await usage()).toBe(400);
  expect(succeeded(await xdpchain('top', '-c', '1', '-i', '0.1'))).toContain(' peers=1');
  succeeded(await xdpchain('unload', 'eth0', '--all'));
  expect(succeeded(await host.namespace.run('tc', ['filter', 'show', 'dev', 'eth0', 'egress']))).toBe('');
});

test("keeps usage through a resize, charges nothing for another member's drops, and vetoes", async (context) => {
  const { xdpchain, usage, send, exchange } = await setUp(context);
  succeeded(await xdpchain('load', 'eth0', 'quota'));
  await exchange();
  succeeded(await xdpchain('load', 'eth0', 'quota', '--replace', '--set', 'peers=5000'));
  const dropper = compileBpf('#include <xdpchain/packet.h>\nSEC("xdp") int drop(void *ctx) { return XDP_DROP; }');
  succeeded(await xdpchain('load', 'eth0', dropper));
  send();
  expect(await usage()).toBe(200);
  expect((await xdpchain('load', 'eth0', 'quota', '--replace', '-A', 'XDP_DROP')).stderr).toContain('VETOED');
});

test('its service starts a new period', async (context) => {
  const { host, peer, xdpchain, usage, exchange } = await setUp(context);
  succeeded(await xdpchain('load', 'eth0', 'quota', '--set', 'seconds=0.05'));
  await exchange();
  expect(await usage()).toBe(200);
  const chain = await openChain('eth0', host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  const quota = await chain.plugin('quota');
  await expect.poll(() => quota.usage()[peer.ipv4]).toBeUndefined();
});
