import { memberKey, type Preparation, type PrepareContext } from '@xdpchain/core';
import { possibleCpus } from '@xdpchain/core/bpf';
import type { Ledger } from './events/counts.js';
import { FORMAT, VERDICTS } from './events/record.js';
import { objectWithFilter } from './filter/slot.js';
import { MAX_MEMBERS, type Options } from './options.js';

export const objectUrl = (name: Options['collect']): URL => new URL(`./${name}.bpf.o`, import.meta.url);

export async function prepare({ options, previous }: PrepareContext<Options>): Promise<Preparation> {
  const before = previous?.options as Partial<Options> | undefined;
  const object = objectUrl(options.collect);
  if (options.collect === 'protocols') return { object, program: 'count_protocols', observer: null };
  if (options.collect === 'pairs') {
    return {
      object,
      program: 'count_received',
      observer: null,
      companions: [{ program: 'count_sent', direction: 'egress' }],
      mapSizes: { pairs: options.maxPairs },
      freshMaps: before?.maxPairs === options.maxPairs ? [] : ['pairs'],
    };
  }

  const keepsRing =
    before?.collect === 'events' &&
    before.ringSize === options.ringSize &&
    (previous?.map('ledger') as Ledger | undefined)?.get(0)?.format === BigInt(FORMAT);
  const keys = options.members.map(memberKey);
  return {
    object: options.filter ? await objectWithFilter(options.filter) : object,
    program: options.at === 'exit' ? null : 'arrival',
    constants: {
      wants_entry: options.at === 'exit' ? 0 : 1,
      wants_exit: options.at === 'entry' ? 0 : 1,
      snaplen: options.snaplen,
      verdict_mask: options.verdicts.reduce((mask, verdict) => mask | (1 << VERDICTS.indexOf(verdict)), 0),
      member_count: keys.length,
      member_keys: Array.from({ length: MAX_MEMBERS }, (_, index) => keys[index] ?? 0),
      sample_one_in: options.sample,
      ns_per_event: options.rate ? BigInt(Math.floor(1e9 / options.rate)) : 0n,
    },
    mapSizes: { events: options.ringSize, drafts: possibleCpus() },
    freshMaps: keepsRing ? [] : ['events', 'tallies', 'ledger'],
    fill(loaded) {
      if (!keepsRing) loaded.map('ledger').set(0, { format: BigInt(FORMAT), lost: 0n, suppressed: 0n });
    },
  };
}
