import { z } from 'zod';
import type { Log } from '../log.js';
import { discoverPlugins } from '../plugin/packages.js';
import { importPlugin } from '../plugin/resolve.js';
import { fileSchema, interfaceSchema, objectEntry, pluginEntry } from './schema.js';

type JsonSchema = z.core.JSONSchema.BaseSchema;

/** zod describes what `z.preprocess` gives, not what it takes. Editors must not reject the usual short forms. */
function allowShortForms({ zodSchema, jsonSchema }: { zodSchema: z.core.$ZodTypes; jsonSchema: JsonSchema }): void {
  const { def } = zodSchema._zod;
  if (def.type !== 'pipe' || def.in._zod.def.type !== 'transform') return;
  if (jsonSchema.enum) {
    const shortened = jsonSchema.enum.map((value) => String(value).toLowerCase().replace(/^xdp_/, ''));
    const accepted = shortened.filter((value) => z.safeParse(zodSchema, value).success);
    jsonSchema.enum = [...new Set([...jsonSchema.enum, ...accepted])];
  } else if (jsonSchema.type === 'array' || jsonSchema.type === 'object') {
    // One item for a list of one, or text for a mapping with one key.
    const short = jsonSchema.type === 'array' ? (jsonSchema.items as JsonSchema) : ({ type: 'string' } as const);
    const long = { ...jsonSchema };
    for (const key of Object.keys(jsonSchema)) if (key !== 'description') delete jsonSchema[key];
    jsonSchema.anyOf = [long, short];
  }
}

const TARGET = { target: 'draft-7', io: 'input', unrepresentable: 'any', override: allowShortForms } as const;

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
