import { type Command, formatTable, printable } from '@xdpchain/core';
import { type Inspection, inspect, resolvePlugin } from '@xdpchain/core/internal';
import { namesPlugin } from '../subject.js';

const yesOrNo = (flag: boolean) => (flag ? 'yes' : 'no');

function describe({ object, plugin, programs, maps, variables }: Inspection): string {
  const tables: [string[], (string | number)[][]][] = [
    [
      ['Program', 'Section', 'Type', 'Instructions', 'Frags', 'Prio', 'Chain actions'],
      programs.map(({ name, section, type, instructions, frags, runConfig }) => {
        return [
          name,
          section,
          type,
          instructions,
          yesOrNo(frags),
          `${runConfig?.priority ?? '-'}`,
          `${runConfig?.actions ?? '-'}`,
        ];
      }),
    ],
    [
      ['Map', 'Type', 'Key bytes', 'Value bytes', 'Entries', 'Pinned by name'],
      maps.map((map) => [map.name, map.type, map.keySize, map.valueSize, map.maxEntries, yesOrNo(map.pinned)]),
    ],
    [['Variable', 'Section', 'Bytes'], variables.map(({ name, section, size }) => [name, section, size])],
  ];
  const title = printable(plugin ? `Plugin ${plugin.name} ${plugin.version} (${plugin.package}): ${object}` : object);
  return [
    title,
    ...tables.filter(([, rows]) => rows.length > 0).map(([header, rows]) => formatTable(header, rows)),
  ].join('\n\n');
}

export default {
  name: 'inspect',
  summary: "Show an object's or a plugin's programs, maps and run configuration",
  description: 'It loads nothing, and needs no privileges.',
  arguments: '<file-or-plugin>',
  async run({ args, chainOptions: { pluginPaths }, report }) {
    const word = args['file-or-plugin'] as string;
    const inspection = inspect(namesPlugin(word, pluginPaths) ? await resolvePlugin(word, pluginPaths) : word);
    report(inspection, () => describe(inspection));
  },
} satisfies Command;
