import type { PluginMember } from '@xdpchain/core';
import { z } from 'zod';
import { MAX_SNAPLEN, VERDICTS, type Verdict } from './events/record.js';

export const MAX_MEMBERS = 8;
export const MAX_FILTER_LENGTH = 16_384;
export const MAX_RATE = 1_000_000;
export const MAX_U32 = 0xffff_ffff;
/** A page on every architecture. */
export const MIN_RING_SIZE = 2 ** 16;
export const MAX_RING_SIZE = 2 ** 30;
export const CAPTURE_POINTS = ['entry', 'exit', 'both'] as const;

const SIZE = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/i;

/** Bytes from `4096`, `64k` or `1.5 GiB`, in powers of 1024; NaN for anything else. */
export function parseSize(text: string): number {
  const [, amount, unit = ' '] = SIZE.exec(text.trim()) ?? [];
  return Math.floor(Number(amount) * 1024 ** ' kmg'.indexOf(unit.toLowerCase()));
}

/** Takes `drop` as well as `XDP_DROP`. */
export function parseVerdict(text: string): Verdict | undefined {
  const name = text.trim().toUpperCase();
  return VERDICTS.find((verdict) => verdict === name || verdict === `XDP_${name}`);
}

export const VERDICT_HINT = 'expected aborted, drop, pass, tx, redirect or unknown';

/** One value, a list, or values between commas. */
const listOf = (value: unknown): unknown => (typeof value === 'string' ? value.split(',') : value);

const verdict = z.preprocess(
  (value) => (typeof value === 'string' ? parseVerdict(value) : value),
  z.enum(VERDICTS, VERDICT_HINT),
);

const ringSize = z
  .union([z.number(), z.string().transform(parseSize)])
  .pipe(z.int('expected a size such as 16M').min(MIN_RING_SIZE).max(MAX_RING_SIZE))
  .transform((bytes) => 2 ** Math.ceil(Math.log2(bytes)));

const fields = z.strictObject({
  collect: z.enum(['events', 'protocols', 'pairs']).default('events'),
  filter: z.string().trim().max(MAX_FILTER_LENGTH).default(''),
  verdicts: z.preprocess(listOf, z.array(verdict)).default([]),
  members: z.preprocess(listOf, z.array(z.string().trim().min(1)).max(MAX_MEMBERS)).default([]),
  at: z.enum(CAPTURE_POINTS).default('exit'),
  snaplen: z
    .int()
    .min(0)
    .transform((bytes) => Math.min(bytes || MAX_SNAPLEN, MAX_SNAPLEN))
    .default(MAX_SNAPLEN),
  sample: z.int().min(1).max(MAX_U32).default(1),
  rate: z.int().min(0).max(MAX_RATE).default(0),
  ringSize: ringSize.default(2 ** 24),
  maxPairs: z
    .int()
    .min(1024)
    .max(2 ** 20)
    .default(65_536),
});

export const optionsSchema = fields.refine(
  ({ collect, filter, verdicts, members, sample, rate }) =>
    collect === 'events' || !(filter || verdicts.length || members.length || sample > 1 || rate),
  { path: ['collect'], error: 'filter, verdicts, members, sample and rate apply only to "collect: events"' },
);

export type Options = z.output<typeof optionsSchema>;
export type LoggerOptions = z.input<typeof optionsSchema>;
export type Member = PluginMember<Options, LoggerOptions>;
