/**
 * The snippets of a Markdown page. A fence is marked by a word after its language:
 *
 *   test             sh: run it; js: run it as a module; yaml, json: apply it as a configuration
 *   test=foreground  sh: start each line, wait for `ready`, and interrupt it
 *   file=<name>      write it to the page's folder, for later snippets
 *   from=<path>      it is an excerpt of this file of the repository
 *
 * `<!-- test: command -->` runs a command that the reader need not see.
 */
const SNIPPET = /^( *)```(\w*)(?: +(\w+)(?:=(\S+))?)? *\n([\s\S]*?)^\1```$|^<!-- test: ([\s\S]*?) -->$/gm;

export function findSnippets(markdown) {
  return [...markdown.matchAll(SNIPPET)].map((match) => {
    const [, indent, language, mark, value, body, hidden] = match;
    const line = markdown.slice(0, match.index).split('\n').length;
    if (hidden) return { line, language: 'sh', mark: 'test', text: hidden };
    return { line, language, mark, value, text: body.replace(new RegExp(`^${indent}`, 'gm'), '') };
  });
}

/** A shell snippet's commands, with continued lines joined and comment lines left out. */
export const commandLines = (text) =>
  text
    .replace(/\\\n/g, ' ')
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line && !line.startsWith('#'));
