import { z } from 'zod';
import { fileSchema, interfaceSchema, objectEntry, pluginEntry } from './schema.js';

export interface DescribedPlugin {
  /** The ways to name it in a configuration. */
  names: [string, ...string[]];
  options: z.ZodType;
}

const TARGET = { target: 'draft-7', io: 'input', unrepresentable: 'any' } as const;

/** A JSON Schema for editors, which checks the options of the given plugins and lets any others through. */
export function configurationJsonSchema(plugins: readonly DescribedPlugin[]): object {
  const definitions: Record<string, unknown> = {};
  const allOf = plugins.map(({ names, options }, index) => {
    const key = names[0].replace(/[^\w-]/g, `_${index}`);
    const { $schema: _dialect, ...schema } = z.toJSONSchema(options, TARGET);
    // The plugin's schema refers to its own top, which moves.
    definitions[key] = JSON.parse(JSON.stringify(schema).replaceAll('"$ref":"#', `"$ref":"#/definitions/${key}`));
    return {
      if: { properties: { plugin: { enum: names } } },
      // biome-ignore lint/suspicious/noThenProperty: a keyword of JSON Schema
      then: { properties: { options: { $ref: `#/definitions/${key}` } } },
    };
  });
  const entry = z.union([pluginEntry.meta(allOf.length > 0 ? { allOf } : {}), objectEntry]);
  const file = fileSchema(interfaceSchema(entry)).meta({ title: 'xdpchain configuration' });
  return { ...z.toJSONSchema(file, TARGET), definitions };
}
