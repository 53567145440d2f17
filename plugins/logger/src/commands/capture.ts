import type { Command } from '@xdpchain/core';
import { writeCapture } from '../capture/capture.js';
import { openOutput, type Rotation, refuseTerminal } from '../capture/output.js';
import { CAPTURE_POINTS, MAX_U32 } from '../options.js';
import { eventFlags, size, wholeNumber } from './flags.js';
import { EventSession } from './session.js';

export const capture: Command = {
  name: 'capture',
  summary: 'Write packets to a pcapng file, each with its verdict, deciding member and queue',
  description: 'The filter is a tcpdump expression, and runs in the kernel.',
  arguments: '<ifname> [filter...]',
  options: [
    { flags: '-w, --write <file>', description: 'the file to write, or - for standard output', required: true },
    {
      flags: '-s, --snaplen <bytes>',
      aliases: ['--snapshot-length'],
      description: 'keep this much of each frame (default: 0, the whole frame)',
      parse: wholeNumber(0, MAX_U32),
    },
    ...eventFlags(CAPTURE_POINTS),
    {
      flags: '--rotate-size <bytes>',
      description: 'go on in <file>.1, <file>.2 and so on, so that no file is larger',
      parse: size(1024, Number.MAX_SAFE_INTEGER, 'of at least 1k'),
    },
    { flags: '--rotate-count <n>', description: 'keep only the newest n files', parse: wholeNumber(1) },
  ],
  foreground: true,
  async run(context) {
    const write = context.options.write as string;
    const { rotateSize, rotateCount } = context.options as Rotation;
    const toStdout = write === '-' || write === '/dev/stdout';
    if (toStdout) refuseTerminal(process.stdout.fd);
    const session = await EventSession.prepare(context, {});
    const output = await openOutput(toStdout ? process.stdout : write, { rotateSize, rotateCount }, context.signal);
    if (!output) return;
    try {
      await session.run(toStdout ? 'stderr' : 'stdout', (reader, ready) => writeCapture(reader, output, ready));
    } finally {
      output.close();
    }
  },
};
