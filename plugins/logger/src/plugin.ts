import { definePlugin, type Finding, type Metric } from '@xdpchain/core';
import { Logger } from './api.js';
import { optionsSchema } from './options.js';
import { objectUrl, prepare } from './prepare.js';

export const UNTOLD_VERDICTS =
  "The libxdp engine doesn't tell the logger verdicts or who decided them, so both show as unknown.";

function counter(name: string, help: string, samples: Metric['samples'], headline = false): Metric {
  return { name, help, type: 'counter', samples, headline };
}

function metricsOf(logger: Logger): Metric[] {
  if (logger.options.collect === 'pairs') return [];
  if (logger.options.collect === 'protocols') {
    const rows = logger.protocols();
    return (['packets', 'bytes'] as const).map((unit) => {
      const samples = rows.map((row) => ({ labels: { proto: row.proto }, value: row[unit] }));
      return counter(`protocol_${unit}_total`, `The ${unit} that arrived, by IP protocol`, samples);
    });
  }
  const { matched, queued, lost, sampledOut, rateLimited } = logger.counts();
  return [
    counter('matched_total', 'Packets that matched the filter, verdicts and members', [{ value: matched }], true),
    counter('queued_total', 'Matched packets put in the ring', [{ value: queued }]),
    counter('lost_total', 'Matched packets that found the ring full', [{ value: lost }], true),
    counter('suppressed_total', 'Matched packets left out on purpose', [
      { labels: { reason: 'sample' }, value: sampledOut },
      { labels: { reason: 'rate' }, value: rateLimited },
    ]),
  ];
}

export const plugin = definePlugin({
  package: new URL('../package.json', import.meta.url),
  object: objectUrl('events'),
  program: 'arrival',
  observer: 'logger',
  priority: 0,
  actions: ['XDP_PASS'],
  options: optionsSchema,
  prepare,
  api: (member) => new Logger(member),
  metrics: ({ api }) => metricsOf(api),

  doctor({ api, member }) {
    if (member.options.collect !== 'events') return [];
    const findings: Finding[] = [];
    const { lost, matched } = api.counts();
    if (lost === 0) findings.push({ check: 'logger ring', level: 'ok', message: 'No event has been lost.' });
    else {
      const message = `${lost} of ${matched} events found the ring full.`;
      const fix = 'Keep a reader running, raise ringSize, or set filter, snaplen, sample or rate.';
      findings.push({ check: 'logger ring', level: 'warning', message, fix });
    }
    if (member.status().engine === 'libxdp') {
      const fix = 'Load the chain with --engine fused.';
      findings.push({ check: 'logger verdicts', level: 'warning', message: UNTOLD_VERDICTS, fix });
    }
    return findings;
  },

  hooks(hooks) {
    hooks.veto.tap('logger', ({ members }) => {
      const ending = members.find(
        ({ plugin, change, actions }) => plugin === 'logger' && change !== 'remove' && !actions.includes('XDP_PASS'),
      );
      return ending && `${ending.name} would end the chain for every packet. Keep XDP_PASS among its actions.`;
    });
  },
});
