import type { Command } from '@xdpchain/core';
import { installedOutline } from '../reference/installed.js';
import { manPage } from '../reference/man.js';
import { markdownReference } from '../reference/markdown.js';

export default {
  name: 'manual',
  summary: 'Print the man page',
  description:
    'It covers the plugins that are installed now. Read it, or install it:\n\n' +
    '  xdpchain manual | man -l -\n' +
    '  xdpchain manual | install -D -m 644 /dev/stdin /usr/local/share/man/man8/xdpchain.8',
  options: [{ flags: '--format <format>', description: 'what to print', choices: ['man', 'markdown'], default: 'man' }],
  async run(context) {
    const { format } = context.options;
    const text = (format === 'markdown' ? markdownReference : manPage)(await installedOutline(context));
    context.report({ format, text }, () => text);
  },
} satisfies Command;
