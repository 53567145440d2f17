import { type Command, XdpchainError } from '@xdpchain/core';
import { type ListenAddress, loadService, parseListenAddress } from '@xdpchain/core/internal';
import { createLog } from '../log.js';

export default {
  name: 'serve',
  summary: 'Apply a configuration and keep it true',
  description:
    'Reloads on SIGHUP and when the file, or a list or object that it names, changes. Re-attaches when an interface ' +
    "returns, and runs plugins' services. A bad file is logged and changes nothing. The chains keep running when it stops.",
  arguments: '<config>',
  options: [
    {
      flags: '--metrics <[host:]port>',
      description: 'serve /metrics, /healthz and /readyz there, on loopback unless a host is given',
      parse: parseListenAddress,
    },
  ],
  foreground: true,
  async run({ args, options, chainOptions, json, signal, report }) {
    const path = args.config as string;
    if (path === '-') throw new XdpchainError('USAGE', 'serve reads its configuration again, so it needs a file.');
    // Reloads would grow V8's young generation by 30 MiB, which an idle process never gives back.
    process.getBuiltinModule('node:v8').setFlagsFromString('--semi-space-growth-factor=1');
    // Until there is something to reload, a SIGHUP only has to do no harm.
    let reload = (): void => {};
    process.on('SIGHUP', () => reload());

    const log = createLog(options.verbose ? 'debug' : 'info', json || !process.stderr.isTTY);
    process.on('unhandledRejection', (err) => log.error({ err }, 'A plugin left a failure unhandled.'));
    const { Service } = await loadService();
    const service = new Service(path, {
      chainOptions: { ...chainOptions, logger: log },
      log,
      signal,
      metrics: options.metrics as ListenAddress | undefined,
      onReady: (attached) => log.info(`ready: serving ${attached.join(', ') || 'no interface'}`),
    });
    reload = () => service.reload('SIGHUP');
    const { successes, failures, repairs } = await service.run();
    const reloads = successes - 1;
    report(
      { reloads, failedReloads: failures, repairs },
      () => `Stopped; the chains keep running. Reloads: ${reloads}, failed: ${failures}, repairs: ${repairs}.`,
    );
  },
} satisfies Command;
