import { XdpchainError } from './errors.js';

const STATISTICS = /^(processed \d+ insns|verification time|stack depth)/;
const TRACE =
  /^(\d+: |from \d+ to \d+|; |mark_precise|regs=|last_idx|parent |\s|func#\d+|R\d+(_r?w)?=|Live regs|frame\d)/;
const MOST_REASONS = 3;

function hintFor(reason: string): string[] {
  if (/(invalid|unknown) func|cannot use helper/.test(reason)) {
    return ['It calls a helper that this kernel lacks, or does not offer to programs of this type.'];
  }
  if (reason.includes('GPL-restricted')) return ['Give it a GPL-compatible SEC("license") string.'];
  if (reason.includes('invalid access to packet')) return ['Compare the pointer with data_end before this access.'];
  if (reason.includes('_or_null')) return ['Test the pointer for NULL before using it.'];
  return [];
}

/** The kernel refused a program. The message holds the lines that matter, and `log` holds them all. */
export class VerifierError extends XdpchainError {
  override name = 'VerifierError';
  declare readonly log: string;

  constructor(
    readonly program: string,
    log: string,
    options?: ErrorOptions,
  ) {
    const lines = log.split('\n').filter((line) => line !== '' && !STATISTICS.test(line));
    const reasons = lines.slice(lines.findLastIndex((line) => TRACE.test(line)) + 1).slice(-MOST_REASONS);
    const source = lines.findLast((line) => /^; \S/.test(line));
    const shown = [...(source ? [`at: ${source.slice(2)}`] : []), ...(reasons.length > 0 ? reasons : lines.slice(-1))];
    const omitted = lines.length - shown.length;
    const message = [
      `The kernel's verifier refused ${program}:`,
      ...shown.map((line) => `  ${line}`),
      ...(omitted > 0 ? [`  (${omitted} more lines in the full log)`] : []),
      ...hintFor(reasons.join('\n')),
    ];
    super('VERIFIER_REFUSED', message.join('\n'), options);
    Object.defineProperty(this, 'log', { value: log });
  }
}
