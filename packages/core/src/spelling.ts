/** Numbers and switches as people and templates write them. Other text comes back as it is. */

const SWITCH_WORDS = new Map([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);

export const asNumber = (text: string): number | string => (/^\s*\d+(\.\d+)?\s*$/.test(text) ? Number(text) : text);
export const asSwitch = (text: string): boolean | string => SWITCH_WORDS.get(text.trim().toLowerCase()) ?? text;
