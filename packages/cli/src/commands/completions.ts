import { type Command, XdpchainError } from '@xdpchain/core';
import { bashCompletions } from '../reference/bash.js';
import { installedOutline } from '../reference/installed.js';
import { zshCompletions } from '../reference/zsh.js';

const WRITERS = new Map([
  ['bash', bashCompletions],
  ['zsh', zshCompletions],
]);

export default {
  name: 'completions',
  summary: 'Print completions for bash or zsh',
  description:
    'They cover the plugins that are installed now. To use them in the present shell:\n\n' +
    '  source <(xdpchain completions bash)',
  arguments: '<bash|zsh>',
  async run(context) {
    const shell = String(context.args['bash|zsh']).toLowerCase();
    const write = WRITERS.get(shell);
    if (!write) throw new XdpchainError('USAGE', `There are completions for bash and zsh; not for "${shell}".`);
    const text = write(await installedOutline(context));
    context.report({ shell, text }, () => text);
  },
} satisfies Command;
