/** What tail and capture share: choosing a member to read, and the summary. */
import { type Chain, type CommandContext, printable, XdpchainError } from '@xdpchain/core';
import type { Reader, Summary } from '../events/reader.js';
import { checkFilter } from '../filter/slot.js';
import { type LoggerOptions, MAX_FILTER_LENGTH, MAX_MEMBERS } from '../options.js';
import { plugin, UNTOLD_VERDICTS } from '../plugin.js';
import { addTemporaryLogger, hasCode, openTemporaryChain } from './temporary.js';

interface Flags extends Pick<LoggerOptions, 'at' | 'snaplen' | 'sample' | 'rate' | 'ringSize'> {
  verdict?: string[][];
  member?: string[][];
  count?: number;
  live?: boolean;
}

const SELECTING = ['filter', 'verdicts', 'members', 'rate'] as const;

async function filterOf(context: CommandContext): Promise<string | undefined> {
  const filter = ((context.args.filter ?? []) as string[]).join(' ').trim();
  if (!filter) return undefined;
  if (filter.length > MAX_FILTER_LENGTH) {
    throw new XdpchainError('USAGE', `The filter has ${filter.length} characters; the limit is ${MAX_FILTER_LENGTH}.`);
  }
  await checkFilter(filter).catch((cause) => {
    throw hasCode(cause, 'FILTER_INVALID') ? new XdpchainError('USAGE', printable(cause.message), { cause }) : cause;
  });
  return filter;
}

function memberNames(chain: Chain, references: string[]): string[] {
  if (references.length > MAX_MEMBERS) throw new XdpchainError('USAGE', `Give at most ${MAX_MEMBERS} members.`);
  const { programs } = chain.status();
  return references.map((reference) => {
    const found = programs.find(({ name }) => name === reference) ?? programs.find(({ id }) => `${id}` === reference);
    if (found) return found.name;
    const known = programs.map(({ name }) => name).join(', ') || 'none';
    throw new XdpchainError('USAGE', printable(`${chain.interface} has no member "${reference}". It has: ${known}.`));
  });
}

function summaryText({ matched, delivered, lost, suppressed }: Summary): string {
  return `${delivered} delivered + ${lost} lost + ${suppressed} suppressed = ${matched} matched`;
}

export class EventSession {
  /** Checks all that can be checked without attaching anything. `defaults` are for a temporary member. */
  static async prepare(context: CommandContext, defaults: LoggerOptions): Promise<EventSession> {
    const { at, snaplen, sample, rate, ringSize, verdict, member, live } = context.options as Flags;
    // Without its interface, a filter loses its first word.
    const chain = await openTemporaryChain(context);
    const filter = await filterOf(context);
    const verdicts = verdict?.length ? verdict.flat() : undefined;
    if (chain.status().engine === 'libxdp') {
      if (verdicts || member?.length) {
        const fix = 'Leave out --verdict and --member, or load the chain with --engine fused.';
        throw new XdpchainError('LOGGER_NO_VERDICTS', `${UNTOLD_VERDICTS} ${fix}`);
      }
      context.log.warn(UNTOLD_VERDICTS);
    }
    const members = member?.length ? memberNames(chain, member.flat()) : undefined;
    const given = Object.entries({ filter, verdicts, members, at, snaplen, sample, rate, ringSize }).filter(
      ([, value]) => value !== undefined,
    );
    return new EventSession(context, chain, { ...defaults, ...Object.fromEntries(given) }, !live && given.length === 0);
  }

  private constructor(
    private readonly context: CommandContext,
    private readonly chain: Chain,
    private readonly options: LoggerOptions,
    private readonly mayReadLasting: boolean,
  ) {}

  /** Prints the summary even if `work` fails. */
  async run(summaryTo: 'stdout' | 'stderr', work: (reader: Reader, ready: () => void) => Promise<void>): Promise<void> {
    const { context, chain } = this;
    const reading = { signal: context.signal, count: (context.options as Flags).count };
    const lasting = this.mayReadLasting ? await this.#openLasting(reading) : undefined;
    const reader =
      lasting ?? (await (await addTemporaryLogger(context, chain, this.options)).openReader(reading, true));
    const source = lasting ? 'reading the lasting logger' : 'logging';
    try {
      await work(reader, () => context.ready(`${source} on ${chain.interface}`));
    } finally {
      const summary = { type: 'summary', interface: chain.interface, ...reader.close() };
      if (summaryTo === 'stdout') context.report(summary, () => summaryText(summary));
      else process.stderr.write(`${context.json ? JSON.stringify(summary) : summaryText(summary)}\n`);
    }
  }

  async #openLasting(reading: { signal: AbortSignal; count?: number }): Promise<Reader | undefined> {
    for (const { name, plugin: owner, temporary } of this.chain.status().programs) {
      if (owner?.name !== 'logger' || temporary) continue;
      const logger = await this.chain.plugin(plugin, name);
      if (logger.options.collect !== 'events') continue;
      try {
        const reader = await logger.openReader(reading, false);
        const selection = SELECTING.flatMap((key) => (logger.options[key] ? [`${key} ${logger.options[key]}`] : []));
        if (selection.length > 0 && !this.context.json) {
          this.context.log.info(`${name} keeps only some packets (${selection.join('; ')}). To see all, add --live.`);
        }
        return reader;
      } catch (error) {
        if (!hasCode(error, 'LEASE_HELD')) throw error;
      }
    }
    return undefined;
  }
}
