import { setTimeout as sleep } from 'node:timers/promises';
import { definePlugin } from '@xdpchain/core';
import { RingBuffer } from '@xdpchain/core/bpf';
import { z } from 'zod';

function quotaApi(member) {
  return {
    /** The bytes that each peer has used in this period, by address. */
    usage() {
      const usage = member.map('usage');
      const entries = [...usage.entries()].map(([peer, bytes]) => [usage.encodeKey(peer).join('.'), Number(bytes)]);
      return Object.fromEntries(entries);
    },

    async reset() {
      const usage = member.map('usage');
      await usage.deleteBatch(Buffer.concat([...usage.rawBatches()].map(({ keys }) => keys)));
    },

    /** Calls `listener` with each peer that runs over, until `signal` aborts. */
    async watch(listener, signal, onReady) {
      const lease = await member.lease('overruns');
      const ring = new RingBuffer(member.map('overruns'));
      try {
        onReady?.();
        for await (const address of ring.records(signal)) listener(address.join('.'));
      } finally {
        ring.close();
        lease.release();
      }
    },
  };
}

const usageCommand = {
  name: 'usage',
  summary: 'Show the bytes that each peer has used',
  arguments: '<ifname>',
  async run({ args, openChain, report }) {
    const usage = (await (await openChain(args.ifname)).plugin(plugin)).usage();
    const lines = Object.entries(usage).map(([peer, bytes]) => `${peer} ${bytes}`);
    report(usage, () => lines.join('\n'));
  },
};

const watchCommand = {
  name: 'watch',
  summary: 'Print each peer that runs over',
  arguments: '<ifname>',
  foreground: true,
  async run({ args, openChain, report, ready, signal }) {
    const quota = await (await openChain(args.ifname)).plugin(plugin);
    const print = (peer) => report({ peer }, () => `${peer} ran over`);
    await quota.watch(print, signal, () => ready(`watching ${args.ifname}`));
  },
};

const plugin = definePlugin({
  package: new URL('package.json', import.meta.url),
  object: new URL('dist/quota.bpf.o', import.meta.url),
  program: 'enforce',
  observer: 'charge_received',
  priority: 20,

  options: z.strictObject({
    bytes: z.int().positive().default(1_000_000_000).describe('What each peer may send and receive in a period.'),
    seconds: z.number().positive().max(86_400).default(3600).describe('The length of a period.'),
    peers: z.int().positive().default(65_536).describe('How many peers are remembered.'),
  }),

  prepare: ({ options }) => ({
    constants: { quota_bytes: options.bytes },
    mapSizes: { usage: options.peers },
    companions: [{ program: 'charge_sent', direction: 'egress' }],
    migrations: { usage: (from, to) => to.setMany(from.entries()) },
  }),

  api: quotaApi,

  services: {
    async newPeriods({ member, api, signal }) {
      while (!signal.aborted) {
        await sleep(member.options.seconds * 1000, null, { signal });
        await api.reset();
      }
    },
  },

  hooks({ veto }) {
    veto.tap('quota', (plan) => {
      const quota = plan.members.find(({ plugin, change }) => plugin === 'quota' && change !== 'remove');
      if (quota?.actions.includes('XDP_DROP')) return 'with XDP_DROP as a chain-call action, the quota drops nothing';
    });
  },

  metrics: ({ api }) => [
    {
      name: 'peers',
      help: 'Peers seen in this period.',
      type: 'gauge',
      samples: [{ value: Object.keys(api.usage()).length }],
      headline: true,
    },
  ],

  commands: [
    {
      name: 'quota',
      summary: 'Show what each peer has used, and who runs over',
      subcommands: [usageCommand, watchCommand],
    },
  ],
});

export default plugin;
