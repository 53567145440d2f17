import { type Command, definePlugin } from '@xdpchain/core';
import { z } from 'zod';

export interface Api {
  /** How many packets have been dropped. */
  dropped(): number;
  /** Changes the port in one atomic step, and keeps the count. */
  setPort(port: number): Promise<void>;
}

const stats: Command = {
  name: 'stats',
  summary: 'Show how many packets were dropped',
  arguments: '<ifname>',
  async run({ args, openChain, report }): Promise<void> {
    const chain = await openChain(String(args.ifname));
    const dropped = (await chain.plugin(plugin)).dropped();
    report({ dropped }, () => `${dropped} packets dropped`);
  },
};

const plugin = definePlugin({
  package: new URL('../package.json', import.meta.url),
  object: new URL('plugin.bpf.o', import.meta.url),
  priority: 50,
  actions: ['XDP_PASS'],
  options: z.strictObject({
    port: z.int().min(1).max(65535).default(9).describe('The UDP port to drop.'),
  }),
  prepare: ({ options }) => ({ constants: { blocked_port: options.port } }),
  api: (member): Api => ({
    dropped: () => Number(member.map<number, bigint[]>('dropped').sum(0)),
    setPort: (port) => member.update((options) => ({ ...options, port })),
  }),
  metrics: ({ api }) => [
    {
      name: 'dropped_total',
      help: 'Packets dropped.',
      type: 'counter',
      samples: [{ value: api.dropped() }],
      headline: true,
    },
  ],
  commands: [{ name: 'my-plugin', summary: 'Drop UDP packets to one port', subcommands: [stats] }],
});

export default plugin;
