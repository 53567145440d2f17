import { once } from 'node:events';
import {
  type Command,
  type CommandContext,
  formatTable,
  type MemberRef,
  printable,
  XdpchainError,
} from '@xdpchain/core';
import { BpfMap, isSystemError, MapType, Program } from '@xdpchain/core/bpf';
import { nameOf } from '@xdpchain/core/internal';
import { readMapValue, showMapValue } from '../map-values.js';
import { toJson } from '../output.js';

const REFUSALS: Record<string, string> = {
  E2BIG: 'it is full, or the key lies past its end',
  ENOSPC: 'it is full',
  EPERM: 'it is read-only. Set constants when loading, with --set',
  EINVAL: 'the kernel does not accept that for a map of this type',
  ENOENT: 'no program or map has that ID',
};

const memberOf = ({ program }: CommandContext['args']): MemberRef =>
  /^\d+$/.test(`${program}`) ? Number(program) : `${program}`;

const missing = ({ map, key }: CommandContext['args']) =>
  new XdpchainError('KEY_NOT_FOUND', `Map ${map} has no key ${key}.`);

function onMap(work: (map: BpfMap, context: CommandContext) => Promise<void>): Command['run'] {
  return async (context) => {
    const { args } = context;
    using map = (await context.openChain(args.ifname as string)).openMap(memberOf(args), args.map as string);
    await work(map, context).catch((cause) => {
      if (!isSystemError(cause)) throw cause;
      const reason = REFUSALS[cause.code] ?? REFUSALS.EINVAL;
      throw new XdpchainError('MAP_REFUSED', `Map ${args.map} refused (${cause.code}): ${reason}.`, { cause });
    });
  };
}

function printEntry({ report }: CommandContext, key: unknown, value: unknown): void {
  const entry = { key: showMapValue(key), value: showMapValue(value) };
  report(entry, () => printable(`${toJson(entry.key)}: ${toJson(entry.value)}`));
}

const keyOf = (map: BpfMap, key: unknown) => ({ key: showMapValue(map.decodeKey(map.encodeKey(key))) });

/** These maps are read as IDs and written as descriptors. */
function openById({ type }: BpfMap['info'], id: unknown): Program | BpfMap | undefined {
  if (typeof id !== 'number') return undefined;
  if (type === MapType.prog_array) return Program.fromId(id);
  return type === MapType.array_of_maps || type === MapType.hash_of_maps ? BpfMap.fromId(id) : undefined;
}

const list: Command = {
  name: 'list',
  summary: "List a member's maps, or every member's",
  arguments: '<ifname> [program]',
  async run({ args, openChain, report }) {
    const chain = await openChain(args.ifname as string);
    const members = args.program === undefined ? chain.status().programs.map(({ id }) => id) : [memberOf(args)];
    const maps = members.flatMap((member) =>
      chain.maps(member).map((name) => {
        using map = chain.openMap(member, name);
        const { id, type, keySize, valueSize, maxEntries } = map.info;
        const program = chain.status().programs.find((other) => other.id === member)?.name ?? `${member}`;
        return { program, name, id, type: nameOf(MapType, type), keySize, valueSize, maxEntries };
      }),
    );
    const header = ['Program', 'Map', 'ID', 'Type', 'Key bytes', 'Value bytes', 'Entries'];
    report({ maps }, () => formatTable(header, maps.map(Object.values)));
  },
};

const dump: Command = {
  name: 'dump',
  summary: 'Print every entry, one a line',
  arguments: '<ifname> <program> <map>',
  run: onMap(async (map, context) => {
    for (const [key, value] of map.entries()) {
      printEntry(context, key, value);
      if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain').catch(() => {});
      if (context.signal.aborted || process.stdout.destroyed) return;
    }
  }),
};

const get: Command = {
  name: 'get',
  summary: 'Print one entry',
  arguments: '<ifname> <program> <map> <key>',
  run: onMap(async (map, context) => {
    const key = map.encodeKey(await readMapValue(context.args.key as string));
    const value = map.get(key);
    if (value === undefined) throw missing(context.args);
    printEntry(context, map.decodeKey(key), value);
  }),
};

const set: Command = {
  name: 'set',
  summary: 'Write one entry; fields that are left out keep their values',
  arguments: '<ifname> <program> <map> <key> <value>',
  run: onMap(async (map, { args, namespace, report }) => {
    const [key, value] = [await readMapValue(args.key as string), await readMapValue(args.value as string)];
    using target = openById(map.info, value);
    const isPartial = typeof value === 'object' && !(value instanceof Uint8Array);
    const bytes = map.encodeValue(target?.fd ?? value, isPartial ? map.getRaw(key) : undefined);
    namespace.run(() => map.set(key, bytes));
    report(keyOf(map, key), () => '');
  }),
};

const remove: Command = {
  name: 'delete',
  summary: 'Delete one entry',
  arguments: '<ifname> <program> <map> <key>',
  run: onMap(async (map, { args, report }) => {
    const key = await readMapValue(args.key as string);
    if (!map.delete(key)) throw missing(args);
    report(keyOf(map, key), () => '');
  }),
};

export default {
  name: 'map',
  summary: "Read and write a member's maps",
  description:
    "A program is a member's name or ID. Keys and values are YAML or JSON, typed by the object's BTF. " +
    'An IP or MAC address, or hex:0a0b, stands for its bytes. A per-CPU value is a list; one value is given to every CPU.',
  subcommands: [list, dump, get, set, remove],
} satisfies Command;
