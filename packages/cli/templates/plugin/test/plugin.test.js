// Frames go through the real kernel, in a chain that is attached nowhere. Run as root.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { openSandbox } from '@xdpchain/core';
import { buildFrame } from '@xdpchain/testing';
import plugin from '../dist/index.js';

async function start(context, options) {
  const sandbox = await openSandbox();
  context.after(() => sandbox.close());
  const api = await sandbox.use(plugin, options);
  return { api, verdict: (frame) => sandbox.run(buildFrame(frame)).verdict };
}

test('drops and counts UDP to its port, and nothing else', async (context) => {
  const { api, verdict } = await start(context, { port: 53 });
  assert.equal(verdict({ dport: 53 }), 'XDP_DROP');
  assert.equal(verdict({ src: '2001:db8::7', dport: 53, vlans: [100] }), 'XDP_DROP');
  assert.equal(verdict({ dport: 54 }), 'XDP_PASS');
  assert.equal(verdict({ proto: 'tcp', dport: 53 }), 'XDP_PASS');
  assert.equal(api.dropped(), 2);
});

test('keeps its count when the port changes', async (context) => {
  const { api, verdict } = await start(context, { port: 53 });
  verdict({ dport: 53 });
  await api.setPort(123);
  assert.equal(verdict({ dport: 53 }), 'XDP_PASS');
  assert.equal(verdict({ dport: 123 }), 'XDP_DROP');
  assert.equal(api.dropped(), 2);
});
