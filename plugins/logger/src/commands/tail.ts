import type { Command } from '@xdpchain/core';
import { type StreamOutput, standardOutput } from '../capture/output.js';
import { wallClockOffset } from '../events/clock.js';
import { readEvent } from '../events/event.js';
import type { Reader } from '../events/reader.js';
import { eventFlags } from './flags.js';
import { type LineFormat, pinoLines, textLines } from './lines.js';
import { EventSession } from './session.js';

/** Enough for the ports behind any usual run of tags and extension headers. */
const SNAPLEN = 512;
/** A pipe takes this much whole or not at all, so a line is never torn and the count of those delivered is exact. */
const PIPE_BUF = 4096;

async function printLines(reader: Reader, output: StreamOutput, format: LineFormat): Promise<void> {
  while (await reader.next()) {
    const { batch, names } = reader;
    const clockOffset = wallClockOffset();
    let [text, lines] = ['', 0];
    for (let index = 0; index <= batch.count; index++) {
      const line = index < batch.count ? format(readEvent(batch, index, names, clockOffset)) : '';
      if (!line || text.length + line.length > PIPE_BUF) {
        if (!(await output.write(text))) return;
        reader.deliver(lines);
        [text, lines] = ['', 0];
      }
      text += line;
      lines++;
    }
  }
}

export const tail: Command = {
  name: 'tail',
  summary: 'Print a line for each packet, with its verdict and the member that decided it',
  description: 'The filter is a tcpdump expression, and runs in the kernel. The summary goes to standard error.',
  arguments: '<ifname> [filter...]',
  options: eventFlags(['entry', 'exit']),
  foreground: true,
  async run(context) {
    const session = await EventSession.prepare(context, { snaplen: SNAPLEN });
    const format = context.json ? await pinoLines() : textLines();
    const output = standardOutput(context.signal);
    try {
      await session.run('stderr', (reader, ready) => {
        ready();
        return printLines(reader, output, format);
      });
    } finally {
      output.close();
    }
  },
};
