import type { Command } from '@xdpchain/core';
import { statusText } from '../status-text.js';

export default {
  name: 'status',
  summary: 'Show what runs on each interface',
  arguments: '[ifname]',
  async run({ args, json, chainOptions: { netns } }) {
    process.stdout.write(`${statusText({ netns, interface: args.ifname as string | undefined }, json)}\n`);
  },
} satisfies Command;
