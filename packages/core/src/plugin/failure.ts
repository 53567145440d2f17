import { XdpchainError } from '../errors.js';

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

/** Runs a plugin's code. An error that doesn't explain itself gets the plugin's name. */
export async function asPlugin<Result>(name: string, task: string, work: () => Result): Promise<Awaited<Result>> {
  try {
    return await work();
  } catch (cause) {
    if (isXdpchainError(cause)) throw cause;
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new XdpchainError('PLUGIN_FAILED', `Plugin ${name} failed to ${task}: ${reason}`, { cause });
  }
}
