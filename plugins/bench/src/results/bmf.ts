/** Bencher Metric Format: https://bencher.dev/bmf.json */
import { open, stat, writeFile } from 'node:fs/promises';
import { type CommandContext, printable, readText, XdpchainError } from '@xdpchain/core';
import { z } from 'zod';
import type { Spread } from '../timing/spread.js';

const MAX_FILE_SIZE = 16 << 20;
const metric = z.object({ value: z.number(), lower_value: z.number().nullish(), upper_value: z.number().nullish() });
const schema = z.record(z.string(), z.record(z.string(), metric));

export type Metric = z.output<typeof metric>;
/** Metrics by benchmark and measure. */
export type Results = z.output<typeof schema>;

export function toResults(latencies: Iterable<readonly [name: string, nanoseconds: Spread]>): Results {
  const round = (value: number): number => Number(value.toFixed(2));
  return Object.fromEntries(
    Array.from(latencies, ([name, { value, lower, upper }]) => [
      name,
      { latency: { value: round(value), lower_value: round(lower), upper_value: round(upper) } },
    ]),
  );
}

/** Prints the results, and writes them where `--output` says. */
export async function publishResults(context: CommandContext, results: Results, text: string): Promise<void> {
  const path = context.options.output as string | undefined;
  context.report(results, () => text);
  if (path === undefined) return;
  await writeFile(path, `${JSON.stringify(results, null, 2)}\n`).catch((cause: NodeJS.ErrnoException) => {
    const message = `Cannot write ${printable(path)} (${cause.code}). Name a file in a folder that you can write to.`;
    throw new XdpchainError('BENCH_OUTPUT', message, { cause });
  });
}

/** Tells results from objects, plugins and configurations, which may be JSON too. */
export async function isResultsFile(word: string): Promise<boolean> {
  if (word === '-') return true;
  if (/\.(o|ya?ml|[cm]?js)$/i.test(word)) return false;
  const file = await stat(word).catch(() => undefined);
  // A pipe can be read only once.
  if (!file?.isFile()) return file ? !file.isDirectory() : /\.(json|bmf)$/i.test(word);
  const head = Buffer.alloc(4096);
  const handle = await open(word).catch(() => undefined);
  await handle?.read(head).finally(() => handle.close());
  // Without its zero bytes, UTF-16 reads like ASCII.
  const text = head.toString('latin1').replaceAll('\0', '');
  return !text.startsWith('\x7fELF') && !/"interfaces"\s*:.*"programs"/s.test(text);
}

export async function readResults(path: string): Promise<Results> {
  const text = await readText(path, MAX_FILE_SIZE);
  const invalid = (reason: string): XdpchainError =>
    new XdpchainError(
      'BENCH_RESULTS',
      printable(`${path} is not in Bencher Metric Format: ${reason}. Write it with "xdpchain bench run -o FILE".`),
    );
  let data: unknown;
  try {
    data = JSON.parse(text);
  } catch (error) {
    throw invalid(text.trim() ? (error as Error).message : 'it is empty');
  }
  const parsed = schema.safeParse(data);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw invalid(`at ${issue?.path.join('.') || 'the top'}, ${issue?.message}`);
}
