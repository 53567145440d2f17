import { createRequire } from 'node:module';
import { type Log, printable } from '@xdpchain/core';

const LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export type Level = (typeof LEVELS)[number];

/** Turns pino's lines into ones for a person. */
const readable = {
  write(line: string): void {
    const { level, msg = '', plugin, err } = JSON.parse(line);
    const label = { 40: 'warning: ', 50: 'error: ' }[level as number] ?? '';
    const text = [`${label}${plugin ? `${plugin}: ` : ''}${msg}`, err?.message !== msg && err?.message]
      .filter(Boolean)
      .join(' ');
    process.stderr.write(`xdpchain: ${printable(text)}\n`);
  },
};

function lazily(level: Level, create: () => Log): Log {
  let log: Log | undefined;
  const real = () => {
    log ??= create();
    return log;
  };
  const method = (name: Level) =>
    LEVELS.indexOf(name) < LEVELS.indexOf(level)
      ? () => {}
      : (...args: unknown[]) => real()[name](...(args as [string]));
  const child = (bindings: Record<string, unknown>) => lazily(level, () => real().child(bindings));
  return { debug: method('debug'), info: method('info'), warn: method('warn'), error: method('error'), child };
}

/** A pino logger on stderr. Most commands log nothing, so pino is loaded with the first message. */
export function createLog(level: Level, json: boolean): Log {
  return lazily(level, () => {
    const pino: typeof import('pino').pino = createRequire(import.meta.url)('pino');
    return pino({ level }, json ? process.stderr : readable);
  });
}
