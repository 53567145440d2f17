/** A plugin that misbehaves on request. The file that UNRULY_ORDERS names says where and how, as in `veto hang`. */
import { appendFileSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { definePlugin } from '@xdpchain/core';
import { z } from 'zod';
import { passObject } from '../configured.js';

async function misbehave(place) {
  const orders = process.env.UNRULY_ORDERS ? readFileSync(process.env.UNRULY_ORDERS, 'utf8') : '';
  if (orders === `${place} throw`) throw new Error(`thrown in ${place}`);
  if (orders === `${place} hang`) await new Promise(() => {});
}

export default definePlugin({
  package: new URL('package.json', import.meta.url),
  object: passObject(),
  options: z.object({ label: z.string().default(''), journal: z.string().optional() }),
  async prepare() {
    await misbehave('prepare');
    return { fill: () => misbehave('fill') };
  },
  hooks(hooks) {
    for (const name of ['amend', 'veto', 'commit', 'rollback']) hooks[name].tapPromise('unruly', () => misbehave(name));
  },
  services: {
    async journal({ member, signal }) {
      if (member.options.journal) appendFileSync(member.options.journal, 'started\n');
      await misbehave('service');
      await sleep(2 ** 30, null, { signal });
    },
  },
  async metrics({ member }) {
    await misbehave('metrics');
    const samples = [{ labels: { label: member.options.label }, value: 7 }];
    return [
      { name: 'moods', help: 'A figure with a label.', type: 'gauge', samples },
      { name: 'broken', help: '', type: 'gauge', samples },
    ];
  },
});
