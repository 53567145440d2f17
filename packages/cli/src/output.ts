/** What every command does with stdout, stderr and failures. */

const closing = new AbortController();

/** Aborts when the reader of stdout has gone, as `head` does. */
export const outputClosed: AbortSignal = closing.signal;

export function watchOutput(): void {
  // After a terminal has closed, a command must still get to take off what it added.
  process.stderr.on('error', () => {});
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE' && !closing.signal.aborted) {
      process.stderr.write(`xdpchain: The output can't be written (${error.code}).\n`);
      process.on('exit', () => {
        process.exitCode = 1;
      });
    }
    closing.abort();
  });
}

/** A 64-bit value is a JSON number while that is exact, and a decimal string beyond. */
export function toJson(data: unknown): string {
  const exact = (value: bigint) => (Number.isSafeInteger(Number(value)) ? Number(value) : String(value));
  return JSON.stringify(data, (_, value) => (typeof value === 'bigint' ? exact(value) : value));
}

/** Prints the error and gives the exit code. */
export async function reportFailure(thrown: unknown, words: string[]): Promise<number> {
  const error: Error & { code?: unknown; log?: unknown } = thrown instanceof Error ? thrown : new Error(String(thrown));
  const code = typeof error.code === 'string' ? error.code : 'INTERNAL';
  const isVerbose = words.some((word) => /^(-v+|--verbose)$/.test(word));
  const { printable } = await import('@xdpchain/core/internal/printable');
  const write = (text: string) => process.stderr.write(`${text.split('\n').map(printable).join('\n')}\n`);
  const log = [error, error.cause as typeof error | undefined]
    .map((source) => source?.log)
    .find((text) => typeof text === 'string');

  if (isVerbose && log) write(log.replaceAll('\t', '  '));
  if (code === 'INTERNAL' && isVerbose) write(error.stack ?? '');
  if (words.includes('--json')) write(JSON.stringify({ error: { code, message: error.message } }));
  else {
    const hint = code === 'VERIFIER_REFUSED' && !isVerbose ? '\nAdd -v for the full log.' : '';
    write(`xdpchain: ${error.message}${hint} [${code}]`);
  }
  return code === 'USAGE' ? 2 : 1;
}
