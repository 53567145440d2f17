import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { ACTIONS, openChain } from '@xdpchain/core';
import { buildFrame, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { requestIn, succeeded } from './support/installed.js';
import { ROOT } from './support/npm.js';

const CONFIGURATIONS = join(ROOT, 'examples/configurations');
const toVip = { dst: '192.0.2.80', proto: 'tcp', dport: 443, tcp: { flags: ['syn'] } };

/** The verdict of the attached chain, and the frame as it left. */
async function testRun(namespace, frame) {
  const chain = await openChain('eth0', namespace.chainOptions);
  const program = chain.openProgram();
  try {
    const result = program.testRun(frame);
    return { verdict: ACTIONS[result.returned], frame: result.frame };
  } finally {
    program.close();
    await chain.close();
  }
}

async function applied(rig, file) {
  const { namespace } = rig.link({ name: 'eth0' }).host;
  succeeded(await namespace.xdpchain(['apply', join(CONFIGURATIONS, file)]));
  return (frame) => testRun(namespace, Buffer.isBuffer(frame) ? frame : buildFrame(frame));
}

test('every example has a test', () => {
  expect(readdirSync(join(ROOT, 'examples')).sort()).toEqual([
    'README.md',
    'configurations',
    'http-service',
    'no-telnet.bpf.c',
    'plugin-quota',
  ]);
  expect(readdirSync(CONFIGURATIONS).sort()).toEqual([
    'backend.yaml',
    'blocked.txt',
    'load-balancer.yaml',
    'web-server.yaml',
  ]);
});

test('web-server.yaml passes what it serves, and drops the rest and the blocked', async (context) => {
  const run = await applied(createRig(context), 'web-server.yaml');
  const verdict = async (src, dport) => (await run({ ...toVip, src, dport })).verdict;
  expect(await verdict('203.0.113.9', 443)).toBe('XDP_PASS');
  expect(await verdict('203.0.113.9', 22)).toBe('XDP_PASS');
  expect(await verdict('203.0.113.9', 3306)).toBe('XDP_DROP');
  expect(await verdict('198.51.100.9', 443)).toBe('XDP_DROP');
});

test('what load-balancer.yaml wraps, backend.yaml unwraps', async (context) => {
  const rig = createRig(context);
  const [balancer, backend] = [await applied(rig, 'load-balancer.yaml'), await applied(rig, 'backend.yaml')];
  const sent = buildFrame({ ...toVip, src: '192.0.2.200' });
  const wrapped = await balancer(sent);
  expect([wrapped.verdict, wrapped.frame.length]).toEqual(['XDP_TX', sent.length + 20]);
  const unwrapped = await backend(wrapped.frame);
  expect([unwrapped.verdict, unwrapped.frame.subarray(14)]).toEqual(['XDP_PASS', sent.subarray(14)]);
  expect((await balancer({ ...toVip, src: '198.51.100.9' })).verdict).toBe('XDP_DROP');
});

test('the HTTP service blocks on request, streams changes, and keeps its entries over a restart', async (context) => {
  const { namespace } = createRig(context).link().host;
  const start = async () => {
    const service = namespace.start(process.execPath, [join(ROOT, 'examples/http-service/server.js'), 'eth0']);
    await service.waitFor('ready');
    return service;
  };
  const call = async (method, path) => {
    const response = await requestIn(namespace, 8080, method, path);
    return [response.statusCode, await json(response)];
  };
  const verdict = async () => (await testRun(namespace, buildFrame({ src: '198.51.100.7' }))).verdict;

  const first = await start();
  expect(await call('PUT', '/blocked/198.51.100.0/24?ttl=600')).toEqual([200, { blocked: ['198.51.100.0/24'] }]);
  expect(await verdict()).toBe('XDP_DROP');
  expect(await call('PUT', '/blocked/nonsense')).toMatchObject([400, { code: 'USAGE' }]);
  expect((await call('PUT', '/blocked/%ff'))[0]).toBe(400);
  const [, { stats }] = await call('GET', '/status');
  expect(stats).toMatchObject([{ name: 'firewall', verdicts: { XDP_DROP: { packets: 1 } } }]);
  succeeded(await first.stop());

  await start();
  expect(await verdict()).toBe('XDP_DROP');
  expect((await call('DELETE', '/blocked/198.51.100.0/24'))[0]).toBe(200);
  expect(await verdict()).toBe('XDP_PASS');
  const events = (await requestIn(namespace, 8080, 'GET', '/events')).on('error', () => {});
  const event = once(events, 'data');
  succeeded(await namespace.xdpchain(['unload', 'eth0', '--all']));
  expect(JSON.parse((await event)[0])).toMatchObject({ name: 'eth0', programs: [] });
});
