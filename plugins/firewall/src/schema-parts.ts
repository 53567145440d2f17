import { z } from 'zod';

/** One of `words`, in any case. */
export function keyword<const Word extends string>(...words: [Word, ...Word[]]): z.ZodType<Word, Word> {
  const normalise = (value: unknown) => (typeof value === 'string' ? value.trim().toLowerCase() : value);
  return z.preprocess(normalise, z.enum(words)) as unknown as z.ZodType<Word, Word>;
}

/** Takes one item or a list, and gives a list. A union would bury the item's own message under "Invalid input". */
export function oneOrMany<Item extends z.ZodType>(list: z.ZodArray<Item>) {
  const wrapped = z.preprocess((value) => (Array.isArray(value) ? value : [value]), list);
  return wrapped as unknown as z.ZodType<z.output<Item>[], z.input<Item> | readonly z.input<Item>[]>;
}

export const NAME_RULE = 'must have 1 to 64 characters, none of them a control character, and no space at either end';

/** The name of a list or a rule. */
export const nameSchema = z.string().regex(/^(?!\s)[^\p{C}\p{Zl}\p{Zp}]{1,64}(?<!\s)$/u, NAME_RULE);
