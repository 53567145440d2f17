/** Checks the shape of what callers pass, since JavaScript has no compiler to do it. */
import type { ChainOptions, ChangeRequest, MemberSettings, ObjectSettings } from '../api.js';
import { checkOptions, type OptionType } from '../check-options.js';
import { XdpchainError } from '../errors.js';

type Types<Options> = Record<keyof Options, OptionType>;

export const CHAIN_OPTIONS: Types<ChainOptions> = {
  netns: 'string',
  bpffs: 'string',
  mode: 'string',
  engine: 'string',
  libxdpVersion: 'number',
  temporary: 'boolean',
  services: 'boolean',
  pluginPaths: 'array',
  logger: 'object',
};

export const MEMBER_SETTINGS: Types<MemberSettings> = {
  name: 'string',
  priority: 'number',
  actions: 'array',
  replace: 'boolean',
};

export const OBJECT_SETTINGS: Types<ObjectSettings> = {
  ...MEMBER_SETTINGS,
  program: 'string',
  section: 'string',
  pinPath: 'string',
  constants: 'object',
  mapSizes: 'object',
};

const REQUEST: Types<ChangeRequest> = {
  add: 'array',
  remove: 'any',
  exactly: 'array',
  counters: 'boolean',
  force: 'boolean',
  dryRun: 'boolean',
};

/** Core's own callers add these, which messages don't offer. */
const INTERNAL_KEYS = ['keepOwnUpdates', 'editOptions', 'input', 'inPlace'];

const isRecord = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

const publicPart = (value: unknown): unknown =>
  isRecord(value) ? Object.fromEntries(Object.entries(value).filter(([key]) => !INTERNAL_KEYS.includes(key))) : value;

function checkMember(spec: unknown): void {
  if (!isRecord(spec) || 'plugin' in spec === 'object' in spec)
    throw new XdpchainError('USAGE', 'A member needs either "object" or "plugin".');
  if ('object' in spec) checkOptions('An object member', spec, { object: 'any', ...OBJECT_SETTINGS });
  else checkOptions('A plugin member', publicPart(spec), { plugin: 'any', options: 'any', ...MEMBER_SETTINGS });
}

export function checkRequest(request: ChangeRequest): void {
  checkOptions('A change', publicPart(request ?? null), REQUEST);
  const { add = [], exactly = [], remove = [] } = request;
  if (remove !== 'all' && !Array.isArray(remove))
    throw new XdpchainError('USAGE', 'A change: remove takes an array of names and IDs, or "all".');
  for (const spec of [...add, ...exactly]) checkMember(spec);
}
