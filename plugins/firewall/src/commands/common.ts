import type { CommandContext } from '@xdpchain/core';
import type { Firewall } from '../api.js';

export async function openFirewall(context: CommandContext): Promise<Firewall> {
  const chain = await context.openChain(context.args.ifname as string);
  // The member has another name if it was loaded under one.
  const member = chain.status().programs.find(({ plugin }) => plugin?.name === 'firewall');
  return (await chain.plugin(member?.name ?? 'firewall')) as Firewall;
}

export function parseNumber(text: string): number {
  if (!/^(\d+(\.\d+)?|0x[\da-f]+)$/i.test(text.trim())) throw new Error('It must be a number.');
  return Number(text);
}

export function counted(count: number, singular: string, plural = `${singular}s`): string {
  return `${count} ${count === 1 ? singular : plural}`;
}
