import { z } from 'zod';
import type { Log } from '../log.js';
import { discoverPlugins } from '../plugin/packages.js';
import { importPlugin } from '../plugin/resolve.js';
import { fileSchema, interfaceSchema, objectEntry, pluginEntry } from './schema.js';

const TARGET = { target: 'draft-7', io: 'input', unrepresentable: 'any' } as const;

function definitionOf(name: string, options: z.ZodType): unknown {
  const { $schema: _dialect, ...schema } = z.toJSONSchema(options, TARGET);
  // The schema refers to its own top, which moves.
  return JSON.parse(JSON.stringify(schema).replaceAll('"$ref":"#', `"$ref":"#/definitions/${name}`));
}

/** A JSON Schema for editors, which checks the options of the installed plugins and lets any others through. */
export async function installedJsonSchema(pluginPaths: string[], log: Log): Promise<object> {
  const definitions: Record<string, unknown> = {};
  const allOf: object[] = [];
  for (const found of discoverPlugins(pluginPaths).plugins.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
    try {
      definitions[found.name] = definitionOf(found.name, (await importPlugin(found)).options);
    } catch (error) {
      log.warn(`The options of ${found.name} are left out. ${(error as Error).message}`);
      continue;
    }
    allOf.push({
      if: { properties: { plugin: { enum: [...new Set([found.name, found.package])] } } },
      // biome-ignore lint/suspicious/noThenProperty: a keyword of JSON Schema
      then: { properties: { options: { $ref: `#/definitions/${found.name}` } } },
    });
  }
  const entry = z.union([pluginEntry.meta(allOf.length > 0 ? { allOf } : {}), objectEntry]);
  const file = fileSchema(interfaceSchema(entry)).meta({ title: 'xdpchain configuration' });
  return { ...z.toJSONSchema(file, TARGET), definitions };
}
