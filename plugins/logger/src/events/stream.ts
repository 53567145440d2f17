import { wallClockOffset } from './clock.js';
import { type PacketEvent, readEvent } from './event.js';
import type { Reader, Summary } from './reader.js';

/** Events wait in the kernel's ring until they are asked for. Leaving the loop ends the stream. */
export interface EventStream extends AsyncIterableIterator<PacketEvent> {
  /** The counts so far, or the final ones once the stream has ended. */
  summary(): Summary;
}

/** `open` is called for the first event, so that a stream that is never read holds nothing. */
export function streamEvents(open: () => Promise<Reader>): EventStream {
  let opened: Reader | undefined;
  async function* events(): AsyncGenerator<PacketEvent> {
    const reader = await open();
    opened = reader;
    try {
      while (await reader.next()) {
        const clockOffset = wallClockOffset();
        for (let index = 0; index < reader.batch.count && !reader.closed; index++) {
          const event = readEvent(reader.batch, index, reader.names, clockOffset);
          if (event.entry) event.entry.data = Buffer.from(event.entry.data);
          if (event.exit) event.exit.data = Buffer.from(event.exit.data);
          reader.deliver(1);
          yield event;
        }
      }
    } finally {
      reader.close();
    }
  }
  const summary = (): Summary => opened?.summary() ?? { matched: 0, delivered: 0, lost: 0, suppressed: 0 };
  return Object.assign(events(), { summary });
}
