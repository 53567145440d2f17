import type { SystemError } from '@xdpchain/native';

/** An error whose message names the cause and the fix. Its `code` is stable. */
export class XdpchainError extends Error {
  override name = 'XdpchainError';

  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** Tells whether a system call failed with one of these codes, or with any if none is given. */
export function isSystemError(error: unknown, ...codes: string[]): error is SystemError {
  if (!(error instanceof Error) || !('syscall' in error) || !('code' in error)) return false;
  return codes.length === 0 || codes.includes(String(error.code));
}

/** Runs `work`, and gives undefined if it fails with one of these codes. */
export function unless<Result>(codes: string[], work: () => Result): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (isSystemError(error, ...codes)) return undefined;
    throw error;
  }
}
