/** Turns what zod finds into problems in a user's words. */
import type { core } from 'zod';
import { isRecord, type SourceDocument } from './document.js';
import type { KeyPath, Problem } from './problems.js';

type Issue = core.$ZodIssue;

const KINDS: Record<string, string> = {
  array: 'a list',
  tuple: 'a list',
  object: 'a mapping',
  record: 'a mapping',
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
};

function describe(value: unknown): string {
  if (value === null) return 'nothing';
  if (typeof value === 'object') return Array.isArray(value) ? 'a list' : 'a mapping';
  return typeof value === 'string' ? JSON.stringify(value) : String(value);
}

function wording(issue: Issue, value: unknown): string {
  // Any other message is the schema's own, and its author knows best.
  if (!/^(Invalid (input|option)\b|Too (big|small):)/.test(issue.message)) return issue.message;
  if (value === undefined) return 'this key is required';
  if (issue.code === 'invalid_type')
    return `expected ${KINDS[issue.expected] ?? issue.expected}, not ${describe(value)}`;
  if (issue.code === 'invalid_value') return `expected ${issue.values.join(', ')}, not ${describe(value)}`;
  if (issue.code === 'invalid_union' && issue.errors.length > 0) return `${describe(value)} is not valid here`;
  return issue.message.replace(/^[^:]*: /, '');
}

/** Of a union's branches, those that got past the type of the value have something useful to say. */
function likeliestBranch(branches: Issue[][]): Issue[] | undefined {
  const wrongType = (issue: Issue): boolean =>
    issue.path.length === 0 &&
    (issue.code === 'invalid_type' || (issue.code === 'invalid_union' && !likeliestBranch(issue.errors)));
  return branches.filter((issues) => !issues.some(wrongType)).sort((a, b) => a.length - b.length)[0];
}

interface UnknownKey {
  path: KeyPath;
  known: string[];
}

/** Finds the keys that a schema does not list, whether it would refuse them or silently drop them. */
function* unknownKeys(schema: core.$ZodType, value: unknown, path: KeyPath): Generator<UnknownKey> {
  const { def } = (schema as core.$ZodTypes)._zod;
  if ('innerType' in def) yield* unknownKeys(def.innerType, value, path);
  else if (def.type === 'pipe') yield* unknownKeys(def.in, value, path);
  else if (def.type === 'array' && Array.isArray(value)) {
    for (const [index, item] of value.entries()) yield* unknownKeys(def.element, item, [...path, index]);
  } else if (def.type === 'record' && isRecord(value)) {
    for (const [key, item] of Object.entries(value)) yield* unknownKeys(def.valueType, item, [...path, key]);
  } else if (def.type === 'object' && isRecord(value)) {
    const closed = !def.catchall || def.catchall._zod.def.type === 'never';
    for (const [key, item] of Object.entries(value)) {
      const field = Object.hasOwn(def.shape, key) ? def.shape[key] : undefined;
      if (field) yield* unknownKeys(field, item, [...path, key]);
      else if (closed) yield { path: [...path, key], known: Object.keys(def.shape) };
    }
  }
}

function unknownKeyMessage({ path, known }: UnknownKey): string {
  const essence = (key: string): string => key.toLowerCase().replace(/[-_ ]|s$/g, '');
  const meant = known.find((key) => essence(key) === essence(String(path.at(-1))));
  if (meant) return `unknown key; did you mean "${meant}"?`;
  const listed = known.filter((key) => key !== '$schema');
  return listed.length > 0 ? `unknown key; the keys here are ${listed.join(', ')}` : 'unknown key';
}

/** The problems of the value at `base`: the issues that `schema` raised, and its unknown keys. */
export function problemsOf(
  document: SourceDocument,
  base: KeyPath,
  schema: core.$ZodType,
  issues: readonly Issue[],
): Problem[] {
  const unknown = new Map<string, Problem>();
  const problems: Problem[] = [];
  const addUnknown = (key: UnknownKey): void => {
    const problem = document.problem(key.path, unknownKeyMessage(key));
    if (!unknown.has(problem.key)) unknown.set(problem.key, problem);
  };
  const add = (issue: Issue, parent: KeyPath): void => {
    const path = [...parent, ...issue.path];
    const branch = issue.code === 'invalid_union' ? likeliestBranch(issue.errors) : undefined;
    if (branch) for (const inner of branch) add(inner, path);
    else if (issue.code !== 'unrecognized_keys') problems.push(document.problem(path, wording(issue, valueAt(path))));
    else for (const key of issue.keys) addUnknown({ path: [...path, key], known: [] });
  };
  // A schema may turn one value into a list of one, whose index the file doesn't have.
  const valueAt = (path: KeyPath): unknown => {
    const parent = document.at(path.slice(0, -1));
    return typeof path.at(-1) === 'number' && !Array.isArray(parent) ? parent : document.at(path);
  };
  for (const key of unknownKeys(schema, document.at(base), base)) addUnknown(key);
  for (const issue of issues) add(issue, base);
  return [...unknown.values(), ...problems];
}
