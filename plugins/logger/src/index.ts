import { capture } from './commands/capture.js';
import { tail } from './commands/tail.js';
import { pairs, protocols } from './commands/traffic.js';
import { plugin } from './plugin.js';

export type { CaptureOptions, Logger } from './api.js';
export type { Counts } from './events/counts.js';
export type { CapturedFrame, PacketEvent } from './events/event.js';
export type { ReadOptions, Summary } from './events/reader.js';
export type { EventStream } from './events/stream.js';
export type { LoggerOptions } from './options.js';
export type { PairCount } from './traffic/pairs.js';
export type { ProtocolCount } from './traffic/protocols.js';

// Set here, since the commands themselves use the plugin.
plugin.commands = [
  {
    name: 'logger',
    summary: 'Show and capture packets with their verdicts',
    subcommands: [tail, capture, protocols, pairs],
  },
];

export default plugin;
