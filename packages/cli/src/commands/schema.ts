import type { Command } from '@xdpchain/core';
import { loadJsonSchema } from '@xdpchain/core/internal';

export default {
  name: 'schema',
  summary: "Print the configuration's JSON Schema, with the options of the installed plugins",
  async run({ chainOptions, log, report }) {
    const { installedJsonSchema } = await loadJsonSchema();
    const schema = await installedJsonSchema(chainOptions.pluginPaths ?? [], log);
    report(schema, () => JSON.stringify(schema, null, 2));
  },
} satisfies Command;
