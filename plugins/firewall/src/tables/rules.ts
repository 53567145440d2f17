/** Compiles rules into the tables that bpf/rules.h searches. */
import type { Family } from '../address.js';
import { FIELDS, type Field, type FieldSpan, isUnconditional } from '../rules/fields.js';
import type { Rule } from '../rules/schema.js';
import type { StoredRule } from '../store.js';
import { type Arena, BLOCK_SLOTS } from './arena.js';
import { type Condition, compare, RowWriter } from './rows.js';
import type { Steps } from './steps.js';
import { buildDirectory, buildTree } from './tree.js';

const ACTIONS = { pass: 0, drop: 1, limit: 2, mark: 3, dropTheRest: 4 };
const TICKS_PER_SECOND = 16e9;
const WORD_BITS = 64;
const MOST_SHAPES = 40;
const PAGE_SLOTS = 64;

interface Placed extends StoredRule {
  order: number;
  /** By field. Rules with the same condition share one array. */
  spans: (FieldSpan[] | null)[];
  bit: number;
}

function withSpans(rules: StoredRule[]): Placed[] {
  const known = FIELDS.map(() => new Map<string, FieldSpan[] | null>());
  return rules.map((stored, order) => {
    const spans = FIELDS.map((field, index) => {
      const [cache, condition] = [known[index] as Map<string, FieldSpan[] | null>, field.condition(stored.rule)];
      if (!cache.has(condition)) cache.set(condition, field.spans(stored.rule));
      return cache.get(condition) ?? null;
    });
    return { ...stored, order, spans, bit: 0 };
  });
}

/**
 * Groups rules by the fields that they have. A word that mixed two shapes would accept any value of each field, and be
 * read for every packet. Only the rarest shapes are pooled, to bound the number of half-empty words.
 */
function groupByShape(rules: Placed[]): Placed[][] {
  if (rules.length <= WORD_BITS) return [rules];
  const shapes = new Map<string, Placed[]>();
  for (const rule of rules) {
    const shape = rule.spans.map((spans) => (spans ? (spans[0]?.family ?? 1) : 0)).join('');
    if (!shapes.get(shape)?.push(rule)) shapes.set(shape, [rule]);
  }
  const groups = [...shapes.values()].sort((a, b) => b.length - a.length);
  return [...groups.slice(0, MOST_SHAPES), groups.slice(MOST_SHAPES).flat()];
}

/**
 * Gives each rule its bit. Rules of one shape and with nearby values share a word, so that most words are zero in some
 * row of any packet. Within a word, and among the words' first rules, the order is the rules' own.
 */
function assignBits(rules: Placed[]): number {
  const leadingValue = ({ spans }: Placed) => spans.find((some, field) => field > 0 && some)?.[0]?.first ?? 0n;
  const words = groupByShape(rules).flatMap((group) => {
    const sorted = group.toSorted((a, b) => compare(leadingValue(a), leadingValue(b)));
    return Array.from({ length: Math.ceil(sorted.length / WORD_BITS) }, (_, word) =>
      sorted.slice(word * WORD_BITS, (word + 1) * WORD_BITS).sort((a, b) => a.order - b.order),
    );
  });
  words.sort(([a], [b]) => (a?.order ?? 0) - (b?.order ?? 0));
  for (const [word, members] of words.entries()) {
    for (const [index, rule] of members.entries()) rule.bit = word * WORD_BITS + index;
  }
  return words.length * WORD_BITS;
}

/** A `struct rate`. The burst is a second's worth unless set. */
function encodeRate(perSecond: number | undefined, burst: number | undefined): bigint[] {
  if (perSecond === undefined) return [0n, 0n];
  const interval = BigInt(Math.round(TICKS_PER_SECOND / perSecond));
  return [interval, interval * BigInt((burst ?? Math.ceil(perSecond)) - 1)];
}

function actionOf(rule: Rule): number {
  return rule.action === 'drop' && isUnconditional(rule) ? ACTIONS.dropTheRest : ACTIONS[rule.action];
}

function writeRules(arena: Arena, rules: Placed[], bitCount: number): number {
  const first = arena.allocate(bitCount * BLOCK_SLOTS);
  const wide = new BigUint64Array(arena.words.buffer);
  for (const { rule, order, slot, bit } of rules) {
    const at = first + bit * BLOCK_SLOTS;
    arena.words.set([order, slot, actionOf(rule), rule.mark ?? 0], at);
    wide.set([...encodeRate(rule.rate, rule.burst), ...encodeRate(rule.perSource, rule.sourceBurst)], at / 2 + 2);
  }
  return first / BLOCK_SLOTS;
}

function conditionsOn(rules: Placed[], field: number, family?: Family | 'none'): Condition[] {
  const groups = new Map<FieldSpan[] | null, number[]>();
  for (const { spans, bit } of rules) {
    const condition = spans[field] ?? null;
    if (!groups.get(condition)?.push(bit)) groups.set(condition, [bit]);
  }
  return [...groups].map(([spans, bits]) => ({ bits, spans: spans?.filter((span) => span.family === family) ?? null }));
}

/** A table of pages, of which equal ones are written once. A few rules then take a few cache lines, not 256 KiB. */
function writePagedTable(rows: RowWriter, { keys, labels }: Steps, size: number): number {
  const flat = new Uint32Array(Math.ceil(size / PAGE_SLOTS) * PAGE_SLOTS);
  for (const [step, row] of labels.entries())
    flat.fill(row, keys[step], step + 1 < labels.length ? keys[step + 1] : size);
  const pages = Uint32Array.from({ length: flat.length / PAGE_SLOTS }, (_, page) =>
    rows.share(flat.subarray(page * PAGE_SLOTS, (page + 1) * PAGE_SLOTS)),
  );
  return rows.share(pages);
}

/** Returns the constants of bpf/rules.h. */
export function compileRules(arena: Arena, stored: StoredRule[]): Record<string, unknown> {
  if (stored.length === 0) return {};
  const rules = withSpans(stored);
  const bitCount = assignBits(rules);
  const rows = new RowWriter(arena, bitCount);
  const steps = (field: number, width: number, family?: Family | 'none') =>
    rows.steps(conditionsOn(rules, field, family), width, 1n << BigInt(32 * width));
  const tree = (...what: Parameters<typeof steps>) => buildTree(arena, steps(...what));
  const table = ({ keys }: Field, field: number) => {
    if (keys === 'address') return tree(field, 4, 6);
    if (keys === 'mac') return tree(field, 2);
    return writePagedTable(rows, rows.steps(conditionsOn(rules, field), 1, BigInt(keys)), keys);
  };
  const isUsed = (field: number) => rules.some(({ spans }) => spans[field] !== null);
  const addressFields = [...FIELDS.keys()].filter((field) => FIELDS[field]?.keys === 'address');
  return {
    rule_count: rules.length,
    summary_words: rows.summaryWords,
    first_rule_block: writeRules(arena, rules, bitCount),
    field_tables: FIELDS.map((field, index) => (isUsed(index) ? table(field, index) : 0)),
    ipv4_directories: addressFields.map((field) => buildDirectory(arena, steps(field, 1, 4))),
    // With no spans left, the tree is nothing but the row of the rules that don't look at the field.
    addressless_rows: addressFields.map((field) => tree(field, 1, 'none')),
  };
}
