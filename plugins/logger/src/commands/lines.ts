/** An event as one line. */
import { printable } from '@xdpchain/core';
import type { PacketEvent } from '../events/event.js';

export type LineFormat = (event: PacketEvent) => string;

function endpoint(address: string | null, port: number | null): string {
  if (port === null) return address ?? '?';
  return address?.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
}

function describe(event: PacketEvent): string {
  const { src, sport, dst, dport, proto, vlans, fragment, length, verdict, by } = event;
  const notes = `${vlans.length ? ` vlan ${vlans.join(',')}` : ''}${fragment ? ` ${fragment}-fragment` : ''}`;
  const outcome = `${verdict ?? 'verdict unknown'}${by === null ? '' : ` by ${by}`}`;
  return `${endpoint(src, sport)} > ${endpoint(dst, dport)} ${proto}${notes} length ${length} ${outcome}`;
}

export function textLines(): LineFormat {
  let [second, clock] = [Number.NaN, ''];
  return (event) => {
    const microseconds = Number(event.timeNs / 1000n);
    if (Math.floor(microseconds / 1e6) !== second) {
      second = Math.floor(microseconds / 1e6);
      clock = new Date(second * 1000).toTimeString().slice(0, 8);
    }
    const time = `${clock}.${String(microseconds % 1e6).padStart(6, '0')}`;
    return `${printable(`${time} ${event.interface} ${describe(event)}`)}\n`;
  };
}

/** `time` is the packet's own, in pino's milliseconds. */
export async function pinoLines(): Promise<LineFormat> {
  const { pino } = await import('pino');
  let line = '';
  const keepLine = (text: string): void => {
    line = text;
  };
  const log = pino({ base: null, timestamp: false }, { write: keepLine });
  return (event) => {
    const { timeNs, entry, exit, ...fields } = event;
    log.info({ time: Number(timeNs / 1_000_000n), timeNs: String(timeNs), ...fields }, describe(event));
    return line;
  };
}
