import { type Command, XdpchainError } from '@xdpchain/core';
import { sessionFlags, statsFlag } from '../flags.js';
import type { Counter } from './counts.js';
import { reportUntilStopped } from './session.js';
import { Tracepoints } from './tracepoints.js';

const NOTICE = `NOTICE: Only tracking XDP redirect errors.
        Add --stats to count successful redirects too.
        That takes time from every redirected packet.
`;

export const monitorCommand: Command = {
  name: 'monitor',
  summary: 'Show XDP redirects, errors and exceptions',
  description: 'Watches the devices of all network namespaces, or with --netns those of one. Attaches no XDP program.',
  options: [...sessionFlags, statsFlag],
  foreground: true,
  async run(context) {
    const { namespace, options } = context;
    const counters: Counter[] = ['enqueue', 'kthread', 'xdp_stats'];
    if (options.stats) counters.push('redirect');
    counters.push('redirect_err', 'xdp_exception', 'devmap_xmit', 'xdp_tx_err', 'uncounted');
    using tracepoints = await Tracepoints.attach({ counters, namespace, devices: namespace.name ? 'all' : undefined });
    if (!tracepoints.attached) {
      const [reason] = tracepoints.missing.values();
      const message = `The monitor needs root, and a kernel with BTF and tracepoints (CONFIG_DEBUG_INFO_BTF). ${reason}`;
      throw new XdpchainError('BENCH_TRACEPOINTS', message);
    }
    if (!options.stats && !context.json) process.stderr.write(NOTICE);
    const layout = { heading: 'Summary', counters, xmitTotal: true };
    await reportUntilStopped(context, { layout, tracepoints, description: 'watching the XDP tracepoints' });
  },
};
