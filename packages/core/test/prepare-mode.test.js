import { pathToFileURL } from 'node:url';
import { definePlugin, openChain } from '@xdpchain/core';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { z } from 'zod';

test('a plugin is told the mode, and is prepared again when a configuration switches it', async (context) => {
  const rig = createRig(context);
  const { host } = rig.link();
  const manifest = { name: 'modes', version: '1.0.0', xdpchain: { name: 'modes', core: '*' } };
  const modes = [];
  const plugin = definePlugin({
    package: pathToFileURL(rig.file('package.json', JSON.stringify(manifest))),
    object: compileBpf('__attribute__((section("xdp"))) int pass(void *ctx) { return 2; }'),
    options: z.object({}),
    prepare({ mode }) {
      modes.push(mode);
      return {};
    },
  });
  for (const mode of ['skb', 'skb', 'native']) {
    const chain = await openChain(host.name, { ...host.namespace.chainOptions, mode });
    await chain.change({ exactly: [{ plugin, options: {} }] });
    await chain.close();
  }
  expect(modes).toEqual(['skb', 'native']);
});
