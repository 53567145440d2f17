import { ENVIRONMENT, EXIT_STATUSES, INTRODUCTION, sentence } from './general.js';
import { type Flag, flatten, isVerbatim, type Outline, type Topic } from './outline.js';

/** Text that roff prints as it is, but for `code`, which becomes bold. */
function roff(text: string): string {
  return text
    .replaceAll('\\', '\\e')
    .replaceAll('-', '\\-')
    .replaceAll('"', '\\(dq')
    .replaceAll("'", '\\(aq')
    .replace(/`([^`]+)`/g, '\\fB$1\\fR')
    .replace(/[^\n -~]/gu, (character) => {
      const point = character.codePointAt(0) ?? 0;
      return point < 0xa0 ? ' ' : `\\[u${point.toString(16).toUpperCase().padStart(4, '0')}]`;
    })
    .replace(/^\./gm, '\\&.');
}

const paragraph = (text: string): string => (isVerbatim(text) ? `.PP\n.nf\n${roff(text)}\n.fi` : `.PP\n${roff(text)}`);
const definition = ([term, meaning]: [string, string]): string => `.TP\n\\fB${roff(term)}\\fR\n${roff(meaning)}`;
const flag = ({ usage, description }: Flag): string => definition([usage, description]);

function command({ usage, summary, paragraphs, flags }: Topic): string[] {
  return [`.SS "${roff(usage)}"`, roff(sentence(summary)), ...paragraphs.map(paragraph), ...flags.map(flag)];
}

export function manPage({ version, top, commonFlags }: Outline): string {
  return [
    `.TH XDPCHAIN 8 "" "xdpchain ${roff(version)}" "System Manager's Manual"`,
    '.nh\n.ad l',
    `.SH NAME\nxdpchain \\- ${roff(top.summary.replace(/^./, (first) => first.toLowerCase()))}`,
    '.SH SYNOPSIS\n\\fBxdpchain\\fR \\fIcommand\\fR [\\fIoptions\\fR] [\\fIarguments\\fR]',
    '.SH DESCRIPTION',
    [...top.paragraphs, ...INTRODUCTION].map(paragraph).join('\n').replace('.PP\n', ''),
    '.SH OPTIONS\nEvery command takes these.',
    ...commonFlags.map(flag),
    '.SH COMMANDS',
    ...top.children.flatMap(flatten).flatMap(command),
    '.SH ENVIRONMENT',
    ...ENVIRONMENT.map(definition),
    '.SH "EXIT STATUS"',
    ...EXIT_STATUSES.map(definition),
    '.SH "SEE ALSO"\n.BR xdp\\-loader (8),\n.BR bpftool (8),\n.BR ip\\-link (8)\n',
  ].join('\n');
}
