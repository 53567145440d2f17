import { definePlugin } from '@xdpchain/core';
import { createFirewall } from './api.js';
import { entryCommands } from './commands/entries.js';
import { listCommands } from './commands/lists.js';
import { reportCommands } from './commands/reports.js';
import { ruleCommands } from './commands/rules.js';
import { optionsSchema } from './options.js';
import { prepare } from './prepare.js';
import { toMetrics } from './report.js';
import { readStore } from './store.js';
import { hiddenVlanWarning } from './vlan-offload.js';

export type { Addresses, EntryOptions, Firewall, ImportOptions, ImportResult } from './api.js';
export type { ImportProgress, ListSource } from './lists/read.js';
export type { FirewallOptions } from './options.js';
export type { Removal } from './removal.js';
export type { FirewallStats, Listing } from './report.js';
export type { RuleInput as FirewallRule } from './rules/schema.js';

export default definePlugin({
  package: new URL('../package.json', import.meta.url),
  object: new URL('./firewall.bpf.o', import.meta.url),
  program: 'firewall',
  options: optionsSchema,
  prepare,
  api: createFirewall,
  metrics: ({ api }) => toMetrics(api.stats()),
  doctor({ member }) {
    const warning = hiddenVlanWarning(member, readStore(member.map('store')).rules);
    return warning ? [warning] : [];
  },
  commands: [
    {
      name: 'firewall',
      summary: 'Block and allow addresses, import lists, show counters',
      subcommands: [...entryCommands, ...listCommands, ...ruleCommands, ...reportCommands],
    },
  ],
});
