import { setTimeout as sleep } from 'node:timers/promises';
import { type Command, type CommandContext, printable, XdpchainError } from '@xdpchain/core';
import { type NetworkInterface, probe } from '@xdpchain/core/bpf';
import { describeDevice, linkProblem, xdpTransmitProblem } from '../devices.js';
import { durationFlag, flowFlags, flowOptionsOf, integer, intervalFlag } from '../flags.js';
import { makeFlows } from '../flows.js';
import { exitsAtOnce, now } from '../intervals.js';
import { headline, summaryLine, withCommas } from '../monitor/output.js';
import { usage } from '../usage.js';
import { liveSender, MAX_LIVE_SIZE, packetSender, type Sender } from './senders.js';

const DEFAULT_SECONDS = 10;
const ETHERNET_HEADER = 14;
const METHOD_NAMES = { 'live-frames': 'live-frame test runs', 'af-packet': 'AF_PACKET' };
type Method = keyof typeof METHOD_NAMES;

interface SendOptions {
  count?: number;
  duration?: number;
  rate?: number;
  interval: number;
  method: Method | 'auto';
}

export const sendCommand: Command = {
  name: 'send',
  summary: 'Generate traffic, for a count or a time',
  arguments: '<ifname>',
  options: [
    { flags: '-c, --count <n>', description: 'Stop after this many frames', parse: integer(1, 1e15) },
    { ...durationFlag, description: `Stop after this long (default without --count: ${DEFAULT_SECONDS})` },
    { flags: '--rate <n>', description: 'Frames a second (default: as many as possible)', parse: integer(1, 1e9) },
    ...flowFlags,
    {
      flags: '--method <method>',
      description: 'How to send',
      choices: ['auto', ...Object.keys(METHOD_NAMES)],
      default: 'auto',
    },
    intervalFlag(2),
  ],
  foreground: true,
  async run(context) {
    const { namespace } = context;
    const device = namespace.interface(context.args.ifname as string);
    const flows = flowOptionsOf(context);
    const frames = makeFlows({
      ...flows,
      sourceMac: flows.sourceMac ?? (device.mac?.length === 17 ? device.mac : undefined),
    });
    const size = frames[0]?.length ?? 0;
    if (size > device.mtu + ETHERNET_HEADER) {
      const most = device.mtu + ETHERNET_HEADER;
      throw usage(printable(`${device.name} takes frames of at most ${most} bytes. Lower --size, or raise its MTU.`));
    }
    const problem = linkProblem(namespace, device);
    if (problem) throw new XdpchainError('BENCH_DEVICE', problem);

    const { method, reason } = await chooseMethod(context, device, size);
    using sender = await (method === 'live-frames' ? liveSender : packetSender)(namespace, device, frames);
    const traffic = `${frames.length} flows of ${size}-byte frames on ${describeDevice(namespace, device)}`;
    context.ready(`sending ${traffic} with ${METHOD_NAMES[method]}${reason ? `. ${reason}` : ''}`);
    if (!exitsAtOnce()) await send(context, sender, device, { method, flows: frames.length, size });
  },
};

async function chooseMethod(
  { namespace, options, log }: CommandContext,
  device: NetworkInterface,
  size: number,
): Promise<{ method: Method; reason?: string }> {
  const asked = options.method as SendOptions['method'];
  if (asked === 'af-packet') return { method: asked };
  const { status, detail } = await probe('liveFrames');
  const obstacle =
    (status !== 'supported' && `${detail}.`) ||
    (size > MAX_LIVE_SIZE && `Live frames hold at most ${MAX_LIVE_SIZE} bytes.`);
  if (obstacle && asked === 'live-frames') {
    throw new XdpchainError('BENCH_DEVICE', `${obstacle} Use --method af-packet.`);
  }
  if (obstacle) return { method: 'af-packet', reason: obstacle };
  const problem = xdpTransmitProblem(namespace, device);
  if (problem && asked === 'auto') return { method: 'af-packet', reason: problem };
  if (problem) log.warn(problem);
  return { method: 'live-frames' };
}

async function send(context: CommandContext, sender: Sender, device: NetworkInterface, about: object): Promise<void> {
  const options = context.options as unknown as SendOptions;
  const { count = Infinity, duration = options.count ? Infinity : DEFAULT_SECONDS, rate, interval } = options;
  let offered = 0;
  const sample = () => ({ time: now(), offered, dropped: sender.dropped() });
  const first = sample();
  const measure = (type: string, from: typeof first, to: typeof first) => {
    const [seconds, dropped] = [to.time - from.time, to.dropped - from.dropped];
    const sent = to.offered - from.offered - dropped;
    return {
      type,
      time: Date.now(),
      ...about,
      seconds: Number(seconds.toFixed(6)),
      sent,
      dropped,
      rate: Math.round(sent / seconds),
    };
  };

  let previous = first;
  while (offered < count && now() - first.time < duration && !context.signal.aborted) {
    const allowed = Math.min(count, rate ? Math.floor((now() - first.time) * rate) + 1 : Infinity) - offered;
    if (allowed > 0) offered += await sender.offer(allowed);
    if (rate && allowed < rate / 1000 + 1) await sleep(1);
    if (now() - previous.time < interval) continue;
    const current = sample();
    const figures = measure('interval', previous, current);
    const rates = { 'xmit/s': figures.rate, 'drop/s': figures.dropped / figures.seconds };
    context.report(figures, () => headline(printable(`->${device.name}`), rates));
    previous = current;
  }
  const summary = measure('summary', first, sample());
  context.report(summary, () =>
    [
      summaryLine('Duration', `${summary.seconds.toFixed(1)}s`),
      summaryLine('Packets sent', withCommas(summary.sent)),
      summaryLine('Average packets/s', withCommas(summary.rate)),
      ...(summary.dropped ? [summaryLine('Tx dropped', withCommas(summary.dropped))] : []),
    ].join('\n'),
  );
}
