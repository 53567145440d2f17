import { checkOptions, XdpchainError } from '@xdpchain/core';
import { formatPrefix, type Prefix, parseRange, toPrefixes } from './address.js';
import { defaultListName, type Edit } from './draft.js';
import { Entries } from './entries.js';
import { warnOfAllowed } from './holders.js';
import { countRanges, sizeOf } from './lists/address-set.js';
import { quote } from './lists/collector.js';
import { emptyListError, type ListSource, type ReadOptions, readList } from './lists/read.js';
import type { FirewallOptions } from './options.js';
import { type Removal, removePrefixes } from './removal.js';
import { type FirewallStats, type Listing, listNotFound, type Member, readListing, readStats } from './report.js';
import { type RuleInput, ruleSchema } from './rules/schema.js';
import { NAME_RULE, nameSchema } from './schema-parts.js';
import type { ListAction, ListDraft } from './store.js';

/** Addresses, prefixes or ranges. */
export type Addresses = string | readonly string[];

export interface EntryOptions {
  /** Seconds until the entries stop applying. The kernel enforces it. */
  ttl?: number | undefined;
}

export interface ImportOptions extends ReadOptions {
  /** The list to make or replace: the file's name unless set, or `stdin` where there is no file. */
  name?: string | undefined;
  /** Make it an allow list. */
  allow?: boolean | undefined;
}

export interface ImportResult {
  name: string;
  action: ListAction;
  /** Counted after duplicates and overlaps were joined. */
  entries: number;
  ipv4: number;
  ipv6: number;
  skipped: number;
  /** The numbers of the first ten skipped lines. */
  skippedLines: number[];
}

export interface Firewall {
  /** Resolves to the prefixes that were added. */
  block(addresses: Addresses, options?: EntryOptions): Promise<string[]>;
  allow(addresses: Addresses, options?: EntryOptions): Promise<string[]>;
  /** Removes single entries. Addresses that have none are cut out of the imported lists that hold them. */
  unblock(addresses: Addresses): Promise<Removal>;
  unallow(addresses: Addresses): Promise<Removal>;
  /** Makes or replaces a named list, atomically. */
  import(source: ListSource, options?: ImportOptions): Promise<ImportResult>;
  removeList(name: string): Promise<void>;
  /** Added rules come before those of the options, and `at` counts from 1 among them. Resolves to the rule's number. */
  addRule(rule: RuleInput, options?: { at?: number | undefined }): Promise<number>;
  /** Takes the number or the name of an added rule. */
  removeRule(rule: number | string): Promise<void>;
  /** Changes the options that are given, atomically, and reads the configured lists again. */
  configure(changes: FirewallOptions): Promise<void>;
  list(options?: { name?: string | undefined }): Listing;
  stats(): FirewallStats;
}

const LONGEST_TTL = 10 * 365 * 86_400;
const IMPORT_OPTIONS = { name: 'string', allow: 'boolean', skipInvalid: 'boolean', onProgress: 'function' } as const;

const usage = (message: string) => new XdpchainError('USAGE', message);

function parsePrefixes(addresses: Addresses): Prefix[] {
  return [addresses].flat().flatMap((text) => {
    const range = typeof text === 'string' ? parseRange(text) : undefined;
    if (range) return toPrefixes(range);
    throw usage(`${quote(String(text))} is not an address, a prefix or a range, such as 192.0.2.7 or 2001:db8::/32.`);
  });
}

function putList(list: ListDraft): Edit {
  return ({ lists, rules }) => {
    const old = lists.find(({ name, origin }) => origin === 'command' && name === list.name);
    if (old && old.action !== list.action) {
      const fix = `Import it ${old.action === 'allow' ? 'with' : 'without'} --allow, remove it first, or choose another name.`;
      throw new XdpchainError('LIST_CONFLICT', `The list ${quote(list.name)} ${old.action}s its addresses. ${fix}`);
    }
    return { lists: old ? lists.with(lists.indexOf(old), list) : [...lists, list], rules };
  };
}

function dropList(name: string): Edit {
  return ({ lists, rules }) => {
    const kept = lists.filter((list) => list.origin !== 'command' || list.name !== name);
    if (kept.length < lists.length) return { lists: kept, rules };
    if (!lists.some((list) => list.name === name)) throw listNotFound(name, lists);
    throw new XdpchainError('LIST_CONFLICT', `The list ${quote(name)} comes from the options. Remove it there.`);
  };
}

function dropRule(wanted: number | string): Edit {
  return ({ lists, rules }) => {
    const found = /^\d+$/.test(`${wanted}`)
      ? rules[Number(wanted) - 1]
      : rules.find(({ rule }) => rule.name === wanted);
    if (found?.origin === 'command') return { lists, rules: rules.filter((rule) => rule !== found) };
    const problem = found
      ? 'comes from the options. Remove it there'
      : 'does not exist. "firewall list" shows the rules';
    throw new XdpchainError('RULE_NOT_FOUND', `Rule ${quote(String(wanted))} ${problem}.`);
  };
}

export function createFirewall(member: Member): Firewall {
  const edit = (change: Edit) => member.update((options) => options, change);

  async function addEntries(action: ListAction, addresses: Addresses, options: EntryOptions = {}): Promise<string[]> {
    checkOptions(`The options of ${action}()`, options, { ttl: 'number' });
    const { ttl } = options;
    if (ttl !== undefined && !(ttl > 0 && ttl <= LONGEST_TTL)) {
      throw usage(
        `The ttl must be a number of seconds above 0 and at most ${LONGEST_TTL}. Leave it out for no expiry.`,
      );
    }
    const prefixes = parsePrefixes(addresses);
    await member.locked(() => {
      new Entries(member).add(action, prefixes, ttl);
      if (action === 'block') warnOfAllowed(member, prefixes);
    });
    return prefixes.map(formatPrefix);
  }

  return {
    block: (addresses, options) => addEntries('block', addresses, options),
    allow: (addresses, options) => addEntries('allow', addresses, options),
    unblock: async (addresses) => removePrefixes(member, 'block', parsePrefixes(addresses)),
    unallow: async (addresses) => removePrefixes(member, 'allow', parsePrefixes(addresses)),

    async import(source, options = {}) {
      checkOptions('The options of import()', options, IMPORT_OPTIONS);
      const name = options.name ?? (typeof source === 'string' ? defaultListName(source) : 'stdin');
      if (!nameSchema.safeParse(name).success) throw usage(`A list's name ${NAME_RULE}.`);
      const action = options.allow ? 'allow' : 'block';
      const { addresses, skipped, skippedLines } = await readList(source, options);
      if (sizeOf(addresses) === 0) throw emptyListError(source);
      options.onProgress?.({ step: 'load' });
      await edit(putList({ name, action, origin: 'command', addresses }));
      const [ipv4, ipv6] = [countRanges(addresses, 4), countRanges(addresses, 6)];
      return { name, action, entries: ipv4 + ipv6, ipv4, ipv6, skipped, skippedLines };
    },

    removeList: (name) => edit(dropList(name)),

    async addRule(input, options = {}) {
      checkOptions('The options of addRule()', options, { at: 'number' });
      const { data: rule, error } = ruleSchema.safeParse(input);
      if (!rule) {
        const problems = error.issues.map(({ path: [field], message }) =>
          field ? `${String(field)}: ${message}` : message,
        );
        throw usage(`The rule is invalid: ${problems.join('; ')}.`);
      }
      let number = 0;
      await edit(({ lists, rules }) => {
        const last = rules.filter(({ origin }) => origin === 'command').length + 1;
        number = options.at ?? last;
        if (!Number.isInteger(number) || number < 1 || number > last)
          throw usage(`The position must be from 1 to ${last}.`);
        return { lists, rules: rules.toSpliced(number - 1, 0, { origin: 'command', rule }) };
      });
      return number;
    },

    removeRule: (rule) => edit(dropRule(rule)),
    configure: (changes) => member.update((options) => ({ ...options, ...changes })),
    list(options = {}) {
      checkOptions('The options of list()', options, { name: 'string' });
      return readListing(member, options.name);
    },
    stats: () => readStats(member),
  };
}
