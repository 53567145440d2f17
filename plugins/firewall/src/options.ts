import { optionFile } from '@xdpchain/core';
import { z } from 'zod';
import { MAX_RULES, ruleSchema, ruleSetProblem } from './rules/schema.js';
import { keyword, nameSchema, oneOrMany } from './schema-parts.js';

export const MAX_LISTS = 256;

const listDetails = z.strictObject({
  file: z.string().min(1).transform(optionFile),
  name: nameSchema.optional(),
  skipInvalid: z.boolean().optional(),
});

export type ConfiguredList = z.output<typeof listDetails>;

const list = z.preprocess(
  (value) => (typeof value === 'string' ? { file: value } : value),
  listDetails,
) as unknown as z.ZodType<ConfiguredList, string | z.input<typeof listDetails>>;
const lists = oneOrMany(z.array(list).max(MAX_LISTS)).default([]);
const verdict = keyword('pass', 'drop');
const tableSize = z
  .int()
  .min(1024)
  .max(1 << 24)
  .default(65_536);

export const optionsSchema = z
  .strictObject({
    default: verdict.default('pass'),
    allowlists: lists,
    blocklists: lists,
    rules: z
      .array(ruleSchema)
      .max(MAX_RULES, `the limit is ${MAX_RULES} rules`)
      .superRefine((rules, context) => {
        const message = rules.length <= MAX_RULES && ruleSetProblem(rules);
        if (message) context.addIssue({ code: 'custom', message });
      })
      .default([]),
    fragments: verdict.default('pass'),
    malformed: verdict.default('drop'),
    allowReplies: z.boolean().default(false),
    maxFlows: tableSize,
    maxSources: tableSize,
    ipv6SourcePrefix: z.int().min(0).max(128).default(128),
  })
  .prefault({});

export type Options = z.output<typeof optionsSchema>;
export type FirewallOptions = z.input<typeof optionsSchema>;
