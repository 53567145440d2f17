import type { CommandContext } from '@xdpchain/core';
import { exitsAtOnce, intervals, now } from '../intervals.js';
import { type Count, since, totalsOf } from './counts.js';
import { formatInterval, formatSummary, type Layout, toJson } from './output.js';
import type { Tracepoints } from './tracepoints.js';

export interface Session {
  layout: Layout;
  tracepoints: Tracepoints;
  /** For the `ready` line. */
  description: string;
  readOwn?(): Count[];
  afterInterval?(): void;
}

/** Reports each interval until the command is stopped, and then the summary. */
export async function reportUntilStopped(context: CommandContext, session: Session): Promise<void> {
  const { layout, tracepoints } = session;
  const options = context.options as { interval: number; duration?: number; extended?: boolean };
  const sample = () => ({ counts: [...(session.readOwn?.() ?? []), ...tracepoints.read()], time: now() });
  let extended = Boolean(options.extended);
  const toggle = (): void => {
    extended = !extended;
  };

  for (const [name, reason] of tracepoints.missing) {
    context.log.warn(`The tracepoint ${name} is not counted: ${reason}`);
  }
  process.on('SIGQUIT', toggle);
  const first = sample();
  let previous = first;
  context.ready(session.description);
  if (exitsAtOnce()) return;
  for await (const last of intervals({ ...options, signal: context.signal })) {
    const current = sample();
    const [counts, seconds] = [since(current.counts, previous.counts), current.time - previous.time];
    // The new line is for the ^C that a terminal has echoed.
    const text = () => (context.signal.aborted ? '\n' : '') + formatInterval(layout, counts, seconds, extended);
    context.report(toJson('interval', counts, seconds), text);
    previous = current;
    if (!last) session.afterInterval?.();
  }
  const [counts, seconds] = [since(previous.counts, first.counts), previous.time - first.time];
  context.report(toJson('summary', counts, seconds), () => formatSummary(totalsOf(counts), seconds));
}
