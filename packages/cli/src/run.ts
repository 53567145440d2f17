/** Gives a command its context, and closes what it opened. */
import { type Chain, type ChainOptions, type CommandContext, openChain, printable } from '@xdpchain/core';
import { Namespace } from '@xdpchain/core/bpf';
import { createLog } from './log.js';
import { outputClosed, toJson } from './output.js';
import type { Invocation } from './parser.js';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** Some launchers pass a terminal's Ctrl-C on, so that it arrives twice. */
const REPEAT_MS = 1000;

/** The first signal asks the command to wind up. A later one ends the process at once. */
function stopSignal(): AbortSignal {
  const controller = new AbortController();
  outputClosed.addEventListener('abort', () => controller.abort());
  let firstAt: number | undefined;
  for (const name of STOP_SIGNALS) {
    process.on(name, () => {
      firstAt ??= performance.now();
      if (performance.now() - firstAt > REPEAT_MS) process.exit(1);
      controller.abort();
    });
  }
  // A command may cut off the session that started it, and must still take off what it added. `serve` reloads instead.
  process.on('SIGHUP', () => process.listenerCount('SIGHUP') === 1 && controller.abort());
  return controller.signal;
}

export async function runCommand({ command, args, options }: Invocation): Promise<number> {
  const json = options.json === true;
  const quietest = command.foreground ? 'info' : 'warn';
  const log = createLog(options.verbose ? 'debug' : quietest, json);
  const netns = options.netns as string | undefined;
  const chainOptions: ChainOptions = { netns, pluginPaths: options.pluginPath as string[] | undefined, logger: log };
  const chains: Chain[] = [];
  let namespace: Namespace | undefined;
  const context: CommandContext = {
    args,
    options,
    json,
    log,
    chainOptions,
    signal: command.foreground ? stopSignal() : outputClosed,
    get namespace() {
      namespace ??= Namespace.open(netns);
      return namespace;
    },
    async openChain(name, more) {
      const chain = await openChain(name, { ...chainOptions, services: false, ...more });
      chains.push(chain);
      return chain;
    },
    async readMembers(words, { set, ...choice } = {}) {
      const [{ FOR_OBJECTS, namesPlugin, refuseFlags }, { parseAssignments }] = await Promise.all([
        import('./subject.js'),
        import('./values.js'),
      ]);
      const assign = await parseAssignments(set ?? []);
      if (words.every((word) => namesPlugin(word, chainOptions.pluginPaths)))
        refuseFlags({ progName: choice.program, section: choice.section }, ['progName', 'section'], FOR_OBJECTS);
      return words.map((word) =>
        namesPlugin(word, chainOptions.pluginPaths)
          ? { plugin: word, options: assign({}) }
          : { ...choice, object: word, constants: set && assign({}) },
      );
    },
    report(data, text) {
      const output = json ? toJson(data) : text();
      if (output !== '' && !outputClosed.aborted) process.stdout.write(output.endsWith('\n') ? output : `${output}\n`);
    },
    ready: (message) => void process.stderr.write(`xdpchain: ready: ${printable(message)}\n`),
  };

  // Signal handlers alone don't hold the event loop open.
  const keepAlive = command.foreground ? setInterval(() => {}, 2 ** 30) : undefined;
  try {
    return (await command.run?.(context)) ?? 0;
  } finally {
    const closings = [];
    for (const chain of chains.reverse()) closings.push(...(await Promise.allSettled([chain.close()])));
    for (const closing of closings)
      if (closing.status === 'rejected') log.error(`${closing.reason.message} Try "xdpchain clean".`);
    namespace?.close();
    clearInterval(keepAlive);
  }
}
