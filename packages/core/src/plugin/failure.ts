import { XdpchainError } from '../errors.js';

/** Long enough to read and load millions of entries on a slow machine. */
const LOADING_SECONDS = 300;

/** A plugin may have a copy of core of its own, so `instanceof` won't do. */
export function isXdpchainError(error: unknown): error is XdpchainError {
  return (
    error instanceof Error &&
    'code' in error &&
    !('syscall' in error) &&
    /^[A-Z_]+$/.test(String(error.code)) &&
    !String(error.code).startsWith('ERR_')
  );
}

/** Gives up on a plugin's code that hangs. It can't be stopped, but nothing waits for it any longer. */
export async function within<Result>(seconds: number, call: () => Result): Promise<Awaited<Result>> {
  let timer: NodeJS.Timeout | undefined;
  const expiry = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`no answer in ${seconds} s`)), seconds * 1000);
  });
  try {
    return await Promise.race([call(), expiry]);
  } finally {
    clearTimeout(timer);
  }
}

/** Runs a plugin's code. An error that doesn't explain itself gets the plugin's name. */
export async function asPlugin<Result>(name: string, task: string, work: () => Result): Promise<Awaited<Result>> {
  try {
    return await within(LOADING_SECONDS, work);
  } catch (cause) {
    if (isXdpchainError(cause)) throw cause;
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new XdpchainError('PLUGIN_FAILED', `Plugin ${name} failed to ${task}: ${reason}`, { cause });
  }
}
