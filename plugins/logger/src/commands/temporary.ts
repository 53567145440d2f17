/** A logger that lasts as long as a command. */
import { randomBytes } from 'node:crypto';
import { type Chain, type CommandContext, type Mode, XdpchainError } from '@xdpchain/core';
import type { Logger } from '../api.js';
import type { LoggerOptions } from '../options.js';
import { plugin } from '../plugin.js';

export function hasCode(error: unknown, code: string): error is XdpchainError {
  return error instanceof XdpchainError && error.code === code;
}

export function openTemporaryChain(context: CommandContext, mode = context.options.mode as Mode): Promise<Chain> {
  return context.openChain(context.args.ifname as string, { temporary: true, services: false, mode });
}

/** Its name is its own, so that any number of commands can run at once. */
export async function addTemporaryLogger(
  context: CommandContext,
  chain: Chain,
  options: LoggerOptions,
): Promise<Logger> {
  const settings = { name: `logger-${randomBytes(3).toString('hex')}` };
  try {
    return await chain.use(plugin, options, settings);
  } catch (error) {
    if (context.options.mode || !hasCode(error, 'MODE_UNSUPPORTED')) throw error;
    context.log.warn(`${chain.interface} has no native XDP, so the logger attaches in skb mode.`);
    return (await openTemporaryChain(context, 'skb')).use(plugin, options, settings);
  }
}
