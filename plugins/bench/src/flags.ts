/** Flags that several commands share, and strict parsers for numbers. */
import type { CommandContext, CommandOption } from '@xdpchain/core';
import { type FlowOptions, MAX_FLOWS, MAX_FRAME_SIZE } from './flows.js';
import { usage } from './usage.js';

const WEEK = 7 * 24 * 3600;

function numeric(pattern: RegExp, what: string, least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (pattern.test(text.trim()) && value >= least && value <= most) return value;
    throw usage(`Give ${what} from ${least} to ${most}.`);
  };
}

export const integer = (least: number, most: number) => numeric(/^\d+$/, 'a whole number', least, most);
export const decimal = (least: number, most: number) => numeric(/^\d*\.?\d+$/, 'a number', least, most);

export const intervalFlag = (seconds: number): CommandOption => ({
  flags: '-i, --interval <seconds>',
  description: 'Time between reports',
  parse: decimal(0.01, WEEK),
  default: seconds,
});

export const durationFlag: CommandOption = {
  flags: '-d, --duration <seconds>',
  description: 'Stop after this long',
  parse: decimal(0.01, 52 * WEEK),
};

export const sessionFlags: CommandOption[] = [
  intervalFlag(2),
  durationFlag,
  { flags: '-e, --extended', description: 'Start with the extended output; SIGQUIT switches' },
];

export const statsFlag: CommandOption = {
  flags: '-s, --stats',
  description: 'Count successful redirects too, at a cost for each packet',
};

export const resultFlags: CommandOption[] = [
  { flags: '--name <name>', description: "The benchmark's name in the results" },
  { flags: '-o, --output <file>', description: 'Write the results in Bencher Metric Format, as --json prints them' },
];

export const flowFlags: CommandOption[] = [
  { flags: '-f, --flows <n>', description: 'Different flows (default: 1024)', parse: integer(1, MAX_FLOWS) },
  { flags: '-s, --size <bytes>', description: 'Frame size (default: 64)', parse: integer(14, MAX_FRAME_SIZE) },
  { flags: '-6, --ipv6', description: 'Make IPv6 packets' },
  { flags: '--proto <protocol>', description: 'Transport protocol (default: udp)', choices: ['udp', 'tcp'] },
  { flags: '--src <prefix>', description: 'Source addresses (default: 198.18.0.0/16 or 2001:2::/64)' },
  { flags: '--dst <prefix>', description: 'Destination addresses (default: 198.19.0.1 or 2001:2:0:1::1)' },
  { flags: '--dport <port>', description: 'Destination port (default: 9)', parse: integer(0, 0xffff) },
  { flags: '--src-mac <mac>', description: 'Source MAC address' },
  { flags: '--dst-mac <mac>', description: 'Destination MAC address (default: 02:00:00:00:00:02)' },
];

export function flowOptionsOf({ options }: CommandContext): FlowOptions {
  const { flows, size, ipv6, proto: protocol, src: source, dst: destination, dport: port } = options;
  const macs = { sourceMac: options.srcMac, destinationMac: options.dstMac };
  return { flows, size, ipv6, protocol, source, destination, port, ...macs } as FlowOptions;
}
