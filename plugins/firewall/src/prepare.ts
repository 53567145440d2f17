/** Turns options, and whatever commands have added, into a program's constants and the contents of its maps. */
import { type Companion, type Preparation, type PrepareContext, XdpchainError } from '@xdpchain/core';
import { type BpfMap, probe } from '@xdpchain/core/bpf';
import { assignSlots, clearSlots, slotCapacity } from './counters.js';
import { makeDraft } from './draft.js';
import type { Options } from './options.js';
import type { Rule } from './rules/schema.js';
import { encodeStore, readStore } from './store.js';
import { Arena, BLOCK_SLOTS } from './tables/arena.js';
import { compileLists } from './tables/lists.js';
import { compileRules } from './tables/rules.js';
import { hiddenVlanWarning } from './vlan-offload.js';

function blocksFor(parts: Uint32Array[]): number {
  return Math.ceil(parts.reduce((sum, part) => sum + part.length, 0) / BLOCK_SLOTS);
}

function writeParts(map: BpfMap, parts: Uint32Array[]): void {
  const memory = new Uint32Array(map.memory());
  parts.reduce((at, part) => {
    memory.set(part, at);
    return at + part.length;
  }, 0);
}

/** For maps that change size: arrays only grow, and LRU maps evict what doesn't fit. */
async function copyEntries(from: BpfMap, to: BpfMap): Promise<void> {
  if (to.info.maxEntries === 1) return;
  for (const { keys, values } of from.rawBatches()) await to.setBatch(keys, values);
}

function maskBytes(length: number): number[] {
  return Array.from({ length: 16 }, (_, byte) => (0xff00 >> Math.min(Math.max(length - byte * 8, 0), 8)) & 0xff);
}

async function requireMetadata(): Promise<void> {
  const { status, detail } = await probe('metadata');
  if (status === 'supported') return;
  throw new XdpchainError(
    'MARK_UNSUPPORTED',
    `Mark rules can't work here. ${detail}. Set the mark in nftables instead.`,
  );
}

export async function prepare(context: PrepareContext<Options>): Promise<Preparation> {
  const { options, previous } = context;
  const before = previous ? readStore(previous.map('store')) : { lists: [], rules: [] };
  const { contents, fresh } = assignSlots(await makeDraft(context, before), before);
  const someRule = (test: (rule: Rule) => boolean) => contents.rules.some(({ rule }) => test(rule));

  const companions: Companion[] = [];
  const hasMarks = someRule(({ action }) => action === 'mark');
  if (hasMarks) {
    await requireMetadata();
    companions.push({ program: 'firewall_mark', direction: 'ingress' });
  }
  if (options.allowReplies) companions.push({ program: 'firewall_flows', direction: 'egress' });
  const warning = hiddenVlanWarning(context, contents.rules);
  if (warning) context.log.warn(`${warning.message} ${warning.fix}`);

  const arena = new Arena();
  const tables = { ...compileLists(arena, contents.lists), ...compileRules(arena, contents.rules) };
  const store = encodeStore(contents);
  const slots = slotCapacity(contents, previous?.map('rule_buckets').info.maxEntries);
  return {
    companions,
    constants: {
      ...tables,
      drop_by_default: options.default === 'drop',
      drop_fragments: options.fragments === 'drop',
      drop_malformed: options.malformed === 'drop',
      pass_replies: options.allowReplies,
      has_marks: hasMarks,
      has_limits: someRule(({ action }) => action === 'limit'),
      ipv6_source_mask: maskBytes(options.ipv6SourcePrefix),
    },
    mapSizes: {
      tables: blocksFor([arena.used]),
      store: blocksFor(store),
      counters: 2 * slots,
      rule_buckets: slots,
      source_buckets: someRule(({ perSource }) => perSource !== undefined) ? options.maxSources : 1,
      flows: options.allowReplies ? options.maxFlows : 1,
    },
    freshMaps: ['tables', 'store'],
    migrations: { counters: copyEntries, rule_buckets: copyEntries, source_buckets: copyEntries, flows: copyEntries },
    async fill(loaded) {
      writeParts(loaded.map('tables'), [arena.used]);
      writeParts(loaded.map('store'), store);
      await clearSlots(loaded.map('counters'), fresh);
      await loaded.map('rule_buckets').setMany(fresh.map((slot) => [slot, { due: 0, rate: 0 }]));
    },
  };
}
