/** Runs a capture through the chain that a configuration describes. */
import { statSync } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import type { ChainOptions } from '../api.js';
import { openSandbox } from '../chain/sandbox.js';
import { changeTargets } from '../config/apply.js';
import type { Configuration, InterfaceConfiguration } from '../config/configuration.js';
import { XdpchainError } from '../errors.js';
import { ACTIONS } from '../model.js';
import { printable } from '../text.js';
import { readCapture } from './read.js';
import { type Outcome, type ReplaySummary, type TraceOptions, tracePackets } from './trace.js';
import { CaptureWriter } from './write.js';

export interface ReplayOptions extends TraceOptions {
  chainOptions: ChainOptions;
  configurationFile: string;
  interface?: string;
  /** The file for the resulting frames. */
  output?: string;
  /** Only packets with these verdicts are reported and written. */
  verdicts?: readonly string[];
}

function chooseInterface({ interfaces }: Configuration, name: string | undefined): InterfaceConfiguration {
  const [chosen, another] = interfaces.filter((each) => name === undefined || each.name === name);
  if (chosen && !another) return chosen;
  if (interfaces.length === 0) throw new XdpchainError('CONFIG_INVALID', 'The configuration lists no interface.');
  const names = printable(interfaces.map((each) => each.name).join(', '));
  const problem = name === undefined ? 'lists several interfaces' : `does not list ${printable(name)}`;
  throw new XdpchainError('USAGE', `The configuration ${problem}. Give --interface with one of: ${names}.`);
}

function refuseToOverwrite(inputs: readonly string[], output: string): void {
  const identity = (path: string): string | undefined => {
    try {
      const stats = statSync(path);
      return stats.isFile() ? `${stats.dev} ${stats.ino}` : undefined;
    } catch {
      return undefined;
    }
  };
  const target = identity(output);
  if (target && inputs.some((input) => identity(input === '-' ? '/dev/stdin' : input) === target)) {
    throw new XdpchainError('USAGE', `${printable(output)} is one of the inputs. Write to another file.`);
  }
}

export async function replayCapture(
  capture: string,
  configuration: Configuration,
  options: ReplayOptions,
): Promise<ReplaySummary> {
  const { output, verdicts, signal } = options;
  const wanted = chooseInterface(configuration, options.interface);
  if (output !== undefined) refuseToOverwrite([capture, options.configurationFile, ...configuration.files], output);

  let writer: CaptureWriter | undefined;
  // Opened late, so that a wrong capture or configuration costs nobody an existing file.
  const openWriter = (): CaptureWriter | undefined => {
    if (output !== undefined) writer ??= new CaptureWriter(output);
    return writer;
  };
  const onPacket = (outcome: Outcome): void => {
    const trace = 'trace' in outcome ? outcome.trace : undefined;
    if (verdicts && !(trace && verdicts.includes(trace.verdict))) return;
    if (trace) {
      openWriter()?.write({
        ...outcome.packet,
        frame: trace.frame,
        verdict: Math.max(0, (ACTIONS as readonly string[]).indexOf(trace.verdict)),
        comment: trace.by === null ? trace.verdict : `${trace.verdict} by ${trace.by}`,
      });
    }
    options.onPacket(outcome);
  };

  const sandbox = await openSandbox({
    ...options.chainOptions,
    interface: wanted.name,
    pluginPaths: configuration.pluginPaths,
  });
  try {
    await changeTargets(configuration, [{ wanted: { ...wanted, counters: true }, chain: sandbox }]);
    const source = capture === '-' && signal ? addAbortSignal(signal, process.stdin) : capture;
    const summary = await tracePackets(sandbox, readCapture(source), { ...options, onPacket });
    openWriter();
    return summary;
  } finally {
    await sandbox.close();
    writer?.close();
  }
}
