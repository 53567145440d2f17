/** xdp-bench's commands and flags. */
import type { Command, CommandContext, CommandOption } from '@xdpchain/core';
import { integer, sessionFlags, statsFlag } from '../flags.js';
import { usage } from '../usage.js';
import {
  type BenchMode,
  type BenchOptions,
  EGRESS_ACTIONS,
  LOAD_MODES,
  MAX_CPUS,
  MAX_DEVICES,
  MAX_QUEUE_SIZE,
  PACKET_OPERATIONS,
  PROGRAM_MODES,
  REMOTE_ACTIONS,
} from './options.js';
import { runMode } from './run.js';

const xdpModeFlag: CommandOption = {
  flags: '-m, --mode <mode>',
  aliases: ['--xdp-mode'],
  description: "How to attach (default: the running chain's mode, or native)",
  choices: ['native', 'skb'],
};

const loadModeFlag: CommandOption = {
  flags: '-l, --load-mode <mode>',
  description: 'Direct packet access, or the load and store helpers',
  choices: LOAD_MODES,
  default: 'dpa',
};

const egressFlags: CommandOption[] = [
  statsFlag,
  { flags: '-X, --load-egress', description: 'Run a devmap program that sets the source MAC address' },
  { flags: '-A, --egress-action <action>', description: 'What that program does', choices: EGRESS_ACTIONS },
];

function egressOf({ options }: CommandContext): unknown {
  if (options.egressAction && !options.loadEgress) throw usage('--egress-action needs --load-egress.');
  return options.loadEgress ? (options.egressAction ?? 'forward') : undefined;
}

function command(
  mode: BenchMode,
  summary: string,
  args: string,
  flags: CommandOption[],
  optionsOf: (context: CommandContext) => Partial<Record<keyof BenchOptions, unknown>>,
): Command {
  return {
    name: mode,
    summary,
    arguments: args,
    options: [...flags, ...sessionFlags, xdpModeFlag],
    foreground: true,
    run(context) {
      const options = Object.entries({ mode, ...optionsOf(context) }).filter(([, value]) => value !== undefined);
      const inputs = [context.args.ifname ?? context.args.in].flat() as string[];
      return runMode(context, inputs, Object.fromEntries(options) as BenchOptions);
    },
  };
}

function basic(mode: BenchMode, summary: string): Command {
  const flags: CommandOption[] = [
    {
      flags: '-p, --packet-operation <operation>',
      aliases: ['--program-mode'],
      description: 'What to do to each packet first',
      choices: PACKET_OPERATIONS,
      default: mode === 'tx' ? 'swap-macs' : 'no-touch',
    },
    loadModeFlag,
    { flags: '-r, --rxq-stats', description: 'Count each receive queue, in the extended output' },
  ];
  return command(mode, summary, '<ifname>', flags, ({ options: { packetOperation, loadMode, rxqStats } }) => ({
    packetOperation,
    loadMode,
    rxqStats,
  }));
}

const cpuFlags: CommandOption[] = [
  statsFlag,
  {
    flags: '-c, --cpu <n>',
    description: 'A CPU to send to; give it once for each',
    parse: integer(0, 0xffff),
    required: true,
    repeatable: true,
  },
  { flags: '-p, --program-mode <mode>', description: 'How to choose', choices: PROGRAM_MODES, default: 'l4-hash' },
  {
    flags: '-r, --remote-action <action>',
    description: 'The program that runs on the chosen CPU',
    choices: REMOTE_ACTIONS,
    default: 'disabled',
  },
  { flags: '-D, --redirect-device <ifname>', description: 'Where the remote action "redirect" sends frames' },
  { flags: '-q, --qsize <n>', description: "Each CPU's queue", parse: integer(1, MAX_QUEUE_SIZE), default: 2048 },
  { flags: '-x, --stress-mode', description: "Replace the first CPU's queue after each interval" },
];

export const modeCommands: Command[] = [
  basic('drop', 'Drop every packet, and count them'),
  basic('pass', 'Pass every packet, and count them'),
  basic('tx', 'Send every packet back out'),
  command(
    'redirect',
    'Redirect every packet to another device',
    '<in> <out>',
    [statsFlag, loadModeFlag],
    (context) => ({
      device: context.args.out,
      loadMode: context.options.loadMode,
    }),
  ),
  command('redirect-cpu', 'Hand every packet to a CPU, through a cpumap', '<ifname>', cpuFlags, ({ options, log }) => {
    const { cpu: cpus, programMode, remoteAction, redirectDevice, qsize: queueSize } = options;
    if ((cpus as number[]).length > MAX_CPUS) throw usage(`Give at most ${MAX_CPUS} CPUs.`);
    // Only a warning, since xdp-bench accepts it.
    if (remoteAction !== 'redirect' && redirectDevice) log.warn('--redirect-device does nothing without -r redirect.');
    if (remoteAction !== 'redirect') return { cpus, programMode, remoteAction, queueSize };
    if (redirectDevice === undefined) throw usage('--remote-action redirect needs --redirect-device.');
    return { cpus, programMode, remoteAction, queueSize, device: redirectDevice };
  }),
  command('redirect-map', 'Redirect every packet through a devmap', '<in> <out>', egressFlags, (context) => ({
    device: context.args.out,
    egress: egressOf(context),
  })),
  command('redirect-multi', 'Broadcast every packet to the other devices', '<ifname...>', egressFlags, (context) => {
    const devices = context.args.ifname as string[];
    if (devices.length < 2 || devices.length > MAX_DEVICES) throw usage(`Give 2 to ${MAX_DEVICES} interfaces.`);
    return { devices, egress: egressOf(context) };
  }),
];
