/** The keys of a configuration. Their descriptions are what editors show. */
import { z } from 'zod';
import { ACTIONS, ENGINES, LIBXDP_VERSIONS, MAX_PRIORITY, MODES } from '../model.js';
import { asNumber, asSwitch } from '../spelling.js';

export const FORMAT_VERSION = 1;

const fromText = <Schema extends z.ZodType>(convert: (text: string) => unknown, schema: Schema) =>
  z.preprocess((value) => (typeof value === 'string' ? convert(value.trim()) : value), schema);

const lowerCase = (text: string): string => text.toLowerCase();
const text = z.string().trim().min(1, 'must not be empty');
const toggle = fromText(asSwitch, z.boolean());
const action = fromText((name) => name.toUpperCase().replace(/^(XDP_)?/, 'XDP_'), z.enum(ACTIONS));

const memberKeys = {
  name: text.optional().describe("The member's name: the plugin's, or the object's function name, unless set."),
  priority: fromText(asNumber, z.int().min(0).max(MAX_PRIORITY))
    .optional()
    .describe('Lower numbers run first. The plugin or object gives the default, which is otherwise 50.'),
  actions: fromText((names) => names.split(','), z.array(action))
    .optional()
    .describe('The verdicts that hand the packet to the next member.'),
};

export const pluginEntry = z.strictObject({
  plugin: text.describe("A plugin's short name, its package name, or a path that starts with ./, ../ or /."),
  ...memberKeys,
  options: z.unknown().optional().describe("The plugin's own options."),
});

export const objectEntry = z.strictObject({
  object: text.describe('The path of a compiled XDP object.'),
  ...memberKeys,
  program: text.optional().describe("The function to load: the object's first XDP program unless set."),
  section: text.optional().describe('Load the program of this ELF section.'),
  pinPath: text.optional().describe('The folder on a bpffs for maps that ask to be pinned by name.'),
  constants: z.record(z.string(), z.unknown()).optional().describe('Initial values of global variables, by name.'),
  mapSizes: z
    .record(z.string(), fromText(asNumber, z.int().min(1)))
    .optional()
    .describe('Entries of maps, by name.'),
});

export const interfaceSchema = <Entry extends z.ZodType>(entry: Entry) =>
  z.strictObject({
    mode: fromText(lowerCase, z.enum(MODES))
      .optional()
      .describe('Unless set, a running chain keeps its mode and a new one is native.'),
    engine: fromText(lowerCase, z.enum(ENGINES))
      .optional()
      .describe('Unless set, a running chain keeps its engine and a new one is fused.'),
    libxdpVersion: fromText(asNumber, z.literal(LIBXDP_VERSIONS))
      .optional()
      .describe("The version of a new libxdp dispatcher: the installed libxdp's unless set."),
    counters: toggle.optional().describe("Count each member's verdicts. Unless set, counters stay as they are."),
    programs: z.array(entry).describe('Exactly what the interface runs. An empty list takes the chain off.'),
  });

export const fileSchema = <Interface extends z.ZodType>(interfaceKeys: Interface) =>
  z.strictObject({
    $schema: z.string().optional().describe('For editors; xdpchain ignores it.'),
    version: fromText(asNumber, z.literal(FORMAT_VERSION)).optional().describe('The version of this format.'),
    pluginPaths: z.array(text).optional().describe('Folders whose node_modules hold plugins.'),
    interfaces: z.record(z.string(), interfaceKeys).describe('By name. Interfaces that are not listed are left alone.'),
  });
