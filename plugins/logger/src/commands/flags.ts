/** Flags that several commands share, and their parsers. */
import type { CommandOption } from '@xdpchain/core';
import * as options from '../options.js';

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    if (value >= least && value <= most) return value;
    const range = most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
    throw new Error(`expected a whole number ${range}`);
  };
}

export function size(least: number, most: number, range: string): (text: string) => number {
  return (text) => {
    const bytes = options.parseSize(text);
    if (bytes >= least && bytes <= most) return bytes;
    throw new Error(`expected a size ${range}, in bytes or with k, M or G`);
  };
}

function verdicts(text: string): string[] {
  return text.split(',').map((word) => {
    const verdict = options.parseVerdict(word);
    if (!verdict) throw new Error(options.VERDICT_HINT);
    return verdict;
  });
}

export const modeFlag: CommandOption = {
  flags: '-m, --mode <mode>',
  description: 'how to attach where no chain runs (default: native, or skb if the driver has no XDP)',
  choices: ['native', 'skb'],
};

export function eventFlags(points: readonly string[]): CommandOption[] {
  return [
    {
      flags: '--verdict <verdict>',
      description: 'only these verdicts: aborted, drop, pass, tx, redirect, unknown',
      parse: verdicts,
      repeatable: true,
    },
    {
      flags: '--member <name>',
      aliases: ['--by'],
      description: 'only packets that these members decided',
      parse: (text) => text.split(',').map((name) => name.trim()),
      repeatable: true,
    },
    { flags: '-c, --count <n>', description: 'exit after n packets', parse: wholeNumber(1) },
    {
      flags: '--at <point>',
      description: 'take the frame as it arrived or as it left the chain (default: exit)',
      choices: points,
    },
    { flags: '--sample <n>', description: 'take one matching packet in n', parse: wholeNumber(1, options.MAX_U32) },
    {
      flags: '--rate <n>',
      description: 'take at most n packets a second',
      parse: wholeNumber(1, options.MAX_RATE),
    },
    {
      flags: '--ring-size <bytes>',
      description: "the kernel's buffer (default: 16M)",
      parse: size(options.MIN_RING_SIZE, options.MAX_RING_SIZE, 'from 64k to 1G'),
    },
    { flags: '--live', description: "start from now, and leave a lasting logger's events to its reader" },
    modeFlag,
  ];
}
