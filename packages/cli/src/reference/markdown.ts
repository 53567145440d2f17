import { ENVIRONMENT, EXIT_STATUSES, INTRODUCTION, sentence } from './general.js';
import { type Flag, flatten, isVerbatim, type Outline, type Topic } from './outline.js';

/** Outside `code`, the characters that Markdown would act on are escaped. */
const prose = (text: string): string => text.replace(/`[^`]*`|[<*\\]/g, (part) => (part[1] ? part : `\\${part}`));
const fenced = (text: string): string => `\`\`\`text\n${text}\n\`\`\``;
const paragraph = (text: string): string => (isVerbatim(text) ? fenced(text) : prose(text));

function table(header: string[], rows: string[][]): string {
  const line = (cells: string[]) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  return [header, header.map(() => '---'), ...rows].map(line).join('\n');
}

const definitions = (title: string, rows: [string, string][]): string =>
  table(
    [title, 'Meaning'],
    rows.map(([term, meaning]) => [`\`${term}\``, prose(meaning).replaceAll('\n', ' ')]),
  );

const flagTable = (flags: Flag[]): string =>
  definitions(
    'Option',
    flags.map(({ usage, description }) => [usage, description]),
  );

function section({ path, usage, summary, paragraphs, flags }: Topic): string[] {
  return [
    `${'#'.repeat(path.length + 1)} ${path.join(' ')}`,
    fenced(usage),
    prose(sentence(summary)),
    ...paragraphs.map(paragraph),
    ...(flags.length > 0 ? [flagTable(flags)] : []),
  ];
}

export function markdownReference({ top, commonFlags }: Outline): string {
  const contents = top.children.map(({ name, summary }) => [`[\`${name}\`](#${name})`, prose(summary)]);
  const blocks = [
    '# Commands',
    '<!-- Written by `npm run docs` from the commands themselves. -->',
    table(['Command', 'Job'], contents),
    '## Every command',
    ...INTRODUCTION,
    flagTable(commonFlags),
    definitions('Variable', ENVIRONMENT),
    definitions('Exit status', EXIT_STATUSES),
    ...top.children.flatMap(flatten).flatMap(section),
  ];
  return `${blocks.join('\n\n')}\n`;
}
