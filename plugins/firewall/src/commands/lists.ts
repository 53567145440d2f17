import type { Command } from '@xdpchain/core';
import type { ImportOptions, ImportResult } from '../api.js';
import type { ImportProgress } from '../lists/read.js';
import { counted, openFirewall } from './common.js';

const CLEAR_LINE = '\r\x1b[K';

function progressText(progress: ImportProgress): string {
  if (progress.step === 'read') return `Reading: ${(progress.bytes / 2 ** 20).toFixed(1)} MiB`;
  return progress.step === 'parse' ? `Parsing: ${Math.floor(progress.share * 100)}%` : 'Loading into the kernel';
}

function resultText({ name, action, entries, ipv4, ipv6, skipped, skippedLines }: ImportResult): string {
  const held = `The ${action} list ${name} now has ${counted(entries, 'entry', 'entries')} (${ipv4} IPv4, ${ipv6} IPv6).`;
  if (skipped === 0) return held;
  const lines = `${skippedLines.join(', ')}${skipped > skippedLines.length ? ', ...' : ''}`;
  return `${held} Skipped ${counted(skipped, 'invalid entry', 'invalid entries')}: line ${lines}.`;
}

export const listCommands: Command[] = [
  {
    name: 'import',
    summary: 'Make or replace a named list from a file, or from standard input with -',
    description:
      'Reads plain lists, CSV, P2P, JSON, ipset and nftables files, gzipped or not. The list changes in one instant. ' +
      'A file that is empty or has a bad line leaves the old list in place.',
    arguments: '<ifname> <file>',
    options: [
      { flags: '--name <list>', description: "the list's name (default: the file's)" },
      { flags: '--allow', description: 'pass these addresses instead of dropping them' },
      { flags: '--skip-invalid', description: 'leave out bad lines instead of rejecting the file' },
    ],
    async run(context) {
      const firewall = await openFirewall(context);
      const { name, allow, skipInvalid } = context.options as ImportOptions;
      const show = (text: string) => process.stderr.isTTY && process.stderr.write(`${CLEAR_LINE}${text}`);
      const source = context.args.file === '-' ? process.stdin : (context.args.file as string);
      const result = await firewall
        .import(source, { name, allow, skipInvalid, onProgress: (progress) => show(progressText(progress)) })
        .finally(() => show(''));
      context.report(result, () => resultText(result));
    },
  },
  {
    name: 'remove-list',
    summary: 'Remove an imported list',
    arguments: '<ifname> <list>',
    async run(context) {
      const name = context.args.list as string;
      await (await openFirewall(context)).removeList(name);
      context.report({ removed: [name] }, () => `Removed the list ${name}.`);
    },
  },
];
