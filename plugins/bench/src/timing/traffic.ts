import { type CommandContext, printable, readCapture, XdpchainError } from '@xdpchain/core';
import { flowOptionsOf } from '../flags.js';
import { MAX_FLOWS, MAX_TOTAL_BYTES, makeFlows } from '../flows.js';
import { MAX_LINEAR_SIZE } from '../frame-table.js';
import { withCommas } from '../monitor/output.js';
import { usage } from '../usage.js';

const ETHERNET_HEADER = 14;

export interface Traffic {
  frames: Buffer[];
  description: string;
}

/** The frames that the command's flags ask for. */
export async function trafficOf(context: CommandContext): Promise<Traffic> {
  const flows = flowOptionsOf(context);
  const capture = context.options.capture as string | undefined;
  if (capture === undefined) {
    const frames = makeFlows(flows);
    return { frames, description: `${withCommas(frames.length)} made-up flows of ${frames[0]?.length}-byte frames` };
  }
  if (Object.values(flows).some((value) => value !== undefined && value !== false)) {
    throw usage('--capture gives the frames, so leave out the flags that make up flows.');
  }

  const frames: Buffer[] = [];
  let [bytes, skipped] = [0, 0];
  try {
    for await (const { frame, missingBytes } of readCapture(capture)) {
      // What the capture left out becomes zeros, so that the lengths in the headers hold.
      const length = frame ? frame.length + missingBytes : 0;
      if (!frame || length < ETHERNET_HEADER || length > MAX_LINEAR_SIZE) {
        skipped++;
        continue;
      }
      bytes += length;
      if (frames.length === MAX_FLOWS || bytes > MAX_TOTAL_BYTES) {
        context.log.warn(`Only the first ${withCommas(frames.length)} frames of the capture are used.`);
        break;
      }
      frames.push(Buffer.concat([frame], length));
    }
  } catch (error) {
    if (!(error instanceof XdpchainError && error.code === 'CAPTURE_TRUNCATED' && frames.length > 0)) throw error;
    context.log.warn(error.message);
  }
  const usable = `Ethernet or IP frames of at most ${MAX_LINEAR_SIZE} bytes`;
  if (frames.length === 0) throw new XdpchainError('BENCH_CAPTURE', printable(`${capture} holds no ${usable}.`));
  if (skipped > 0) context.log.warn(`Left out ${skipped} packets of the capture that are not ${usable}.`);
  return { frames, description: printable(`${withCommas(frames.length)} frames of ${capture}`) };
}
