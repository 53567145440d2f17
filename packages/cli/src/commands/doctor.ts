import { type Command, type Finding, printable } from '@xdpchain/core';
import { diagnose } from '@xdpchain/core/internal';

function describe(findings: Finding[]): string {
  const width = Math.max(...findings.map(({ check }) => check.length));
  const line = (level: string, check: string, text: string) =>
    printable(`${level.padEnd(8)} ${check.padEnd(width)}  ${text}`);
  return findings
    .flatMap(({ level, check, message, fix }) => [
      line(level, check, message),
      ...(fix ? [line('', '', `fix: ${fix}`)] : []),
    ])
    .join('\n');
}

export default {
  name: 'doctor',
  summary: 'Try the kernel, privileges, bpffs and an interface, and say how to fix what is wrong',
  description: 'It changes nothing. It exits 1 if it finds an error, and 0 if there are only warnings.',
  arguments: '[ifname]',
  async run({ args, chainOptions, report }) {
    const findings = await diagnose(args.ifname as string | undefined, chainOptions);
    report({ findings }, () => describe(findings));
    return Number(findings.some(({ level }) => level === 'error'));
  },
} satisfies Command;
