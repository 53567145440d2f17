import { z } from 'zod';

export const PACKET_OPERATIONS = ['no-touch', 'read-data', 'touch', 'parse-ip', 'swap-macs'] as const;
export const LOAD_MODES = ['dpa', 'load-bytes'] as const;
export const EGRESS_ACTIONS = ['forward', 'drop'] as const;
export const REMOTE_ACTIONS = ['disabled', 'drop', 'pass', 'redirect'] as const;
export const PROGRAM_MODES = [
  'no-touch',
  'touch',
  'read-data',
  'round-robin',
  'l4-proto',
  'l4-filter',
  'l4-hash',
  'l4-sport',
  'l4-dport',
] as const;
export const MAX_DEVICES = 32;
export const MAX_CPUS = 1024;
export const MAX_QUEUE_SIZE = 16_384;

const BASIC = ['packetOperation', 'loadMode', 'rxqStats'];
const KEYS_OF_MODE = {
  drop: BASIC,
  pass: BASIC,
  tx: BASIC,
  redirect: ['device', 'loadMode'],
  'redirect-map': ['device', 'egress'],
  'redirect-multi': ['devices', 'egress'],
  'redirect-cpu': ['cpus', 'programMode', 'remoteAction', 'device', 'queueSize'],
};
export type BenchMode = keyof typeof KEYS_OF_MODE;

const word = <const Words extends readonly string[]>(words: Words) =>
  z.preprocess((value) => (typeof value === 'string' ? value.trim().toLowerCase() : value), z.enum(words));
const oneOrMore = <Item extends z.ZodType>(item: Item, least: number, most: number) =>
  z.preprocess((value) => (Array.isArray(value) ? value : [value]), z.array(item).min(least).max(most));
const device = z.string().trim().min(1);

export const benchOptions = z
  .strictObject({
    mode: word(Object.keys(KEYS_OF_MODE) as BenchMode[])
      .default('pass')
      .describe('What happens to each packet.'),
    packetOperation: word(PACKET_OPERATIONS).optional().describe('What drop, pass and tx do first.'),
    loadMode: word(LOAD_MODES).optional().describe('Direct packet access, or the load and store helpers.'),
    rxqStats: z.boolean().optional().describe('Count each receive queue.'),
    device: device.optional().describe('The output device.'),
    devices: oneOrMore(device, 2, MAX_DEVICES).optional().describe('The devices that redirect-multi broadcasts to.'),
    egress: word(EGRESS_ACTIONS).optional().describe('Run a devmap program that sets the source address, or drops.'),
    cpus: oneOrMore(z.int().min(0), 1, MAX_CPUS).optional().describe('The CPUs that redirect-cpu sends to.'),
    programMode: word(PROGRAM_MODES).optional().describe('How redirect-cpu chooses a CPU; l4-hash unless set.'),
    remoteAction: word(REMOTE_ACTIONS).optional().describe('The program that runs on the chosen CPU.'),
    queueSize: z.int().min(1).max(MAX_QUEUE_SIZE).optional().describe("Frames in each CPU's queue; 2048 unless set."),
  })
  .superRefine((options, context) => {
    const { mode } = options;
    const problem = (key: string, message: string) => context.addIssue({ code: 'custom', path: [key], message });
    for (const [key, value] of Object.entries(options)) {
      if (key !== 'mode' && value !== undefined && !KEYS_OF_MODE[mode].includes(key)) {
        problem(key, `is not an option of mode ${mode}, which takes ${KEYS_OF_MODE[mode].join(', ')}`);
      }
    }
    const required = {
      device: mode === 'redirect' || mode === 'redirect-map' || options.remoteAction === 'redirect',
      devices: mode === 'redirect-multi',
      cpus: mode === 'redirect-cpu',
    };
    for (const key of ['device', 'devices', 'cpus'] as const) {
      if (required[key] && options[key] === undefined) problem(key, `is required in mode ${mode}`);
    }
  });

export type BenchOptions = z.output<typeof benchOptions>;
