/** A failure with a stable code; docs/errors.md lists the codes. */
export class XdpchainError extends Error {
  override readonly name: string = 'XdpchainError';

  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}
