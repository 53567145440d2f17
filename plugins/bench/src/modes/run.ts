/** Attaches a mode, warns of what would spoil it, and reports until it is stopped. */
import { fileURLToPath } from 'node:url';
import { type Chain, type CommandContext, type Mode, printable } from '@xdpchain/core';
import type { NetworkInterface } from '@xdpchain/core/bpf';
import { checksumAdvice, describeDevice, describeOffloads, linkProblem, xdpTransmitProblem } from '../devices.js';
import type { Counter } from '../monitor/counts.js';
import type { Layout } from '../monitor/output.js';
import { reportUntilStopped } from '../monitor/session.js';
import { Tracepoints } from '../monitor/tracepoints.js';
import { usage } from '../usage.js';
import type { BenchHandle } from './handle.js';
import { member } from './member.js';
import type { BenchOptions } from './options.js';
import { objectOf } from './prepare.js';

const VERBS = { drop: 'Dropping', pass: 'Passing', tx: 'Hairpinning (XDP_TX)' };

interface Route {
  inputs: [NetworkInterface, ...NetworkInterface[]];
  /** The devices that frames are redirected to. */
  outputs: NetworkInterface[];
}

export async function runMode(context: CommandContext, inputNames: string[], options: BenchOptions): Promise<void> {
  const { namespace } = context;
  const inputs = inputNames.map((name) => namespace.interface(name)) as Route['inputs'];
  const twice = inputs.find((input, at) => inputs.findIndex(({ index }) => index === input.index) !== at);
  if (twice) throw usage(printable(`${twice.name} is listed twice.`));
  const outputs = options.devices ? inputs : options.device ? [namespace.interface(options.device)] : [];
  const route = { inputs, outputs };
  const askedMode = context.options.mode as Mode | undefined;
  const open = (name: string, mode: Mode | undefined): Promise<Chain> =>
    context.openChain(name, { temporary: true, ...(mode && { mode }) });

  // It toggles the output once there is some, and must not kill us before.
  process.on('SIGQUIT', () => {});
  const chains: Chain[] = [];
  for (const { name } of inputs) chains.push(await open(name, askedMode));
  const [first] = chains as [Chain];
  const xdpMode = askedMode ?? first.status().mode ?? 'native';
  const [output] = outputs;
  if (output && ['redirect', 'redirect-map'].includes(options.mode) && output.index !== inputs[0].index) {
    // The output's own chain keeps its mode, and a foreign program serves as well as ours.
    const chain = await open(output.name, Object.keys(output.xdp).length > 0 ? undefined : xdpMode);
    const { engine, readOnly } = chain.status();
    if (engine !== 'plain' && !readOnly) await chain.load(fileURLToPath(objectOf('pass')));
  }
  const handles: BenchHandle[] = [];
  for (const chain of chains) handles.push(await chain.use(member, options));

  const native = first.status().mode === 'native';
  const troubled = warnOfProblems(context, route, options, native);
  const layout = layoutOf(context, route, options, native, troubled);
  using tracepoints = await Tracepoints.attach({
    counters: layout.counters,
    namespace,
    devices: [...new Set([...inputs, ...outputs].map(({ index }) => index))],
    cpumapId: options.cpus && handles[0]?.cpumapId(),
  });
  printBanner(context, route, options);
  const offloads = [...new Set([...inputs, ...outputs].map((device) => describeOffloads(namespace, device)))];
  await reportUntilStopped(context, {
    layout,
    tracepoints,
    description: `${options.mode} in ${first.status().mode} mode (${offloads.join('; ')})`,
    readOwn: () => handles.flatMap((handle) => handle.counts()),
    afterInterval: context.options.stressMode ? () => handles[0]?.stress() : undefined,
  });
}

/** Tells whether frames may be lost. Drivers report what they can do only once the programs are on. */
function warnOfProblems(context: CommandContext, route: Route, options: BenchOptions, native: boolean): boolean {
  const { namespace, log } = context;
  const targets = options.mode === 'tx' ? route.inputs : route.outputs;
  const problems = targets.flatMap((device) => {
    // Any native driver can do XDP_TX, except that a veth needs its peer's help.
    const needsTransmit = native && (options.mode !== 'tx' || device.kind === 'veth');
    return linkProblem(namespace, device) ?? (needsTransmit ? xdpTransmitProblem(namespace, device) : undefined) ?? [];
  });
  for (const problem of problems) log.warn(problem);
  for (const input of targets.length > 0 ? route.inputs : []) {
    const advice = checksumAdvice(namespace, input);
    if (advice) process.stderr.write(`Note: ${advice}\n`);
  }
  return problems.length > 0;
}

function layoutOf(
  context: CommandContext,
  { inputs: [input], outputs: [output] }: Route,
  { mode, rxqStats }: BenchOptions,
  native: boolean,
  troubled: boolean,
): Layout {
  const redirects = mode.startsWith('redirect');
  const shown: Partial<Record<Counter, unknown>> = {
    receive: true,
    rxq: rxqStats,
    enqueue: mode === 'redirect-cpu',
    kthread: mode === 'redirect-cpu',
    xdp_stats: mode === 'redirect-cpu',
    redirect: context.options.stats,
    redirect_err: redirects,
    xdp_exception: true,
    devmap_xmit: output && native,
    // This tracepoint fires for good frames too, so it is left out where it would only cost time.
    xdp_tx_err: mode === 'tx' && troubled,
  };
  const route = `${input.name}->${mode === 'redirect-cpu' ? '?' : output?.name}`;
  return {
    heading: redirects && mode !== 'redirect-multi' ? printable(route) : 'Summary',
    counters: (Object.keys(shown) as Counter[]).filter((counter) => shown[counter]),
    xmitTotal: mode === 'redirect-multi',
    dropping: mode === 'drop',
  };
}

function printBanner({ namespace }: CommandContext, { inputs, outputs }: Route, { mode }: BenchOptions): void {
  if (mode === 'redirect-cpu' || mode === 'redirect-multi') return;
  const [from, to] = [...inputs, ...outputs].map((device) => describeDevice(namespace, device));
  const redirects = mode === 'redirect' || mode === 'redirect-map';
  process.stderr.write(redirects ? `Redirecting from ${from} to ${to}\n` : `${VERBS[mode]} packets on ${from}\n`);
}
