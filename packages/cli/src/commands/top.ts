import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, type CommandContext, openChain } from '@xdpchain/core';
import type { InterfaceRates } from '../top/meter.js';
import { Probe } from '../top/probe.js';
import { renderLines } from '../top/render.js';
import { Screen } from '../top/screen.js';
import { wholeNumber } from '../values.js';

const [MIN_SECONDS, MAX_SECONDS] = [0.1, 3600];

function parseInterval(text: string): number {
  const seconds = Number(text);
  if (seconds >= MIN_SECONDS && seconds <= MAX_SECONDS) return seconds;
  throw new Error(`Give a number of seconds from ${MIN_SECONDS} to ${MAX_SECONDS}.`);
}

/** Follows one interface, or all that have a program, as they come and go. */
class Probes {
  readonly #open = new Map<number, Probe>();
  restored = true;

  constructor(readonly context: CommandContext) {}

  async read(): Promise<InterfaceRates[]> {
    const { args, options, namespace, chainOptions } = this.context;
    const named = args.ifname === undefined ? undefined : [namespace.interface(String(args.ifname))];
    const links = named ?? namespace.interfaces().filter(({ xdp }) => Object.values(xdp).some(Boolean));
    for (const [index, probe] of this.#open) {
      if (!links.some((link) => link.index === index && link.name === probe.chain.interface)) await this.#drop(index);
    }
    const readings: InterfaceRates[] = [];
    for (const { index, name } of links) {
      try {
        const probe =
          this.#open.get(index) ??
          new Probe(await openChain(name, { ...chainOptions, services: false }), Boolean(options.passive));
        this.#open.set(index, probe);
        readings.push(await probe.read());
      } catch (error) {
        if (named || namespace.findInterface(index)) throw error;
      }
    }
    return readings;
  }

  async close(): Promise<void> {
    for (const index of this.#open.keys()) await this.#drop(index);
  }

  async #drop(index: number): Promise<void> {
    const probe = this.#open.get(index);
    this.#open.delete(index);
    if (probe && !(await probe.close(this.context.log))) this.restored = false;
  }
}

async function watch(context: CommandContext, probes: Probes, quit: AbortController): Promise<void> {
  const { interval, count = Number.POSITIVE_INFINITY } = context.options as { interval: number; count?: number };
  const signal = AbortSignal.any([context.signal, quit.signal]);
  let interfaces = await probes.read();
  context.ready(`watching ${context.args.ifname ?? 'all interfaces'}`);
  const live = process.stdout.isTTY && !context.json && process.env.TERM !== 'dumb';
  const screen = live ? new Screen(() => quit.abort()) : undefined;
  const draw = () => screen?.show(interfaces, `xdpchain top  ${new Date().toTimeString().slice(0, 8)}`);
  try {
    draw();
    for (let round = 0; round < count; round++) {
      await sleep(interval * 1000, null, { signal }).catch(() => {});
      if (signal.aborted) return;
      interfaces = await probes.read();
      const time = Date.now();
      if (screen) draw();
      else
        context.report({ time, interfaces: interfaces.map(withoutHistory) }, () =>
          renderLines(interfaces, new Date(time).toISOString()),
        );
    }
  } finally {
    screen?.close();
  }
}

const withoutHistory = ({ members, ...rest }: InterfaceRates) => ({
  ...rest,
  members: members.map(({ history: _, ...member }) => member),
});

export default {
  name: 'top',
  summary: "Show each member's rates by verdict, live",
  description:
    "In a terminal it draws a screen with a short history and the plugins' main figures: the arrows scroll and q " +
    'quits. Into a pipe it prints a line for each member and interval, with rates for each second.\n\n' +
    'Where counters are off, it switches them on while it runs, which loses no packet. After SIGKILL they stay on.',
  arguments: '[ifname]',
  foreground: true,
  options: [
    { flags: '-i, --interval <seconds>', description: 'time between readings', parse: parseInterval, default: 1 },
    { flags: '-c, --count <n>', description: 'stop after this many readings', parse: wholeNumber(1, 2 ** 32) },
    { flags: '--passive', description: 'leave counters off where they are off' },
  ],
  async run(context) {
    const probes = new Probes(context);
    const quit = new AbortController();
    // A closed terminal must not leave the counters on.
    process.on('SIGHUP', () => quit.abort());
    try {
      await watch(context, probes, quit);
    } finally {
      await probes.close();
    }
    return probes.restored ? 0 : 1;
  },
} satisfies Command;
