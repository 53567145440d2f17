import { printable } from '@xdpchain/core';
import { type Flag, flatten, type Outline, type Positional, type Source, shellWord, type Topic } from './outline.js';

const ACTIONS = {
  interface: '_net_interfaces',
  namespace: '_files -W /run/netns',
  file: '_files',
  directory: '_files -/',
  program: '_xdpchain_programs',
  nothing: ' ',
};

/** `_arguments` gives these characters a meaning, inside quotes too. */
const literal = (text: string): string => printable(text).replace(/[\\[\]:]/g, '\\$&');
const functionName = (path: string[]): string => ['_xdpchain', ...path].join('__').replace(/[^\w-]/g, '_');

function action(source: Source): string {
  if (typeof source === 'string') return ACTIONS[source];
  return `(${source.map((word) => word.replace(/[^\w./-]/g, '\\$&')).join(' ')})`;
}

function flagSpecifications({ spellings, description, repeatable, value }: Flag): string[] {
  const exclusion = repeatable ? '*' : `(${spellings.join(' ')})`;
  return spellings.map((spelling) => {
    const joint = spelling.startsWith('--') ? '=' : '+';
    const argument = value ? `:${literal(value.name)}:${action(value.source)}` : '';
    return `${exclusion}${spelling}${value ? joint : ''}[${literal(description)}]${argument}`;
  });
}

const positionalSpecification = ({ name, variadic, source }: Positional): string =>
  `${variadic ? '*' : ''}:${literal(name)}:${action(source)}`;

function completer({ path, flags, positionals, children }: Topic): string {
  const rest = children.length > 0 ? ['1: :->command', '*:: :->rest'] : positionals.map(positionalSpecification);
  const words = [...flags.flatMap(flagSpecifications), ...rest].map((word) => ` \\\n    ${shellWord(word)}`).join('');
  if (children.length === 0) return `${functionName(path)}() {\n  _arguments -s -S $common${words}\n}\n`;
  const described = children.map(({ name, summary }) => shellWord(`${literal(name)}:${printable(summary)}`));
  const first = positionals[0] ? action(positionals[0].source) : '';
  return `${functionName(path)}() {
  local curcontext=$curcontext state state_descr line
  local -A opt_args
  local -a subcommands=(
    ${described.join('\n    ')}
  )
  _arguments -C -s -S $common${words} && return
  case $state:$line[1] in
    command:*) _describe command subcommands${first.startsWith('_') ? `; ${first}` : ''} ;;
${children.map((child) => `    rest:${shellWord(child.name)}) ${functionName(child.path)} ;;`).join('\n')}
  esac
}
`;
}

/** Works both as a file named `_xdpchain` on `$fpath` and when it is sourced. */
export function zshCompletions({ top, commonFlags, plugins }: Outline): string {
  return `#compdef xdpchain
# zsh completions, written by \`xdpchain completions zsh\`

_xdpchain_programs() {
  local -a names=(${plugins.map(shellWord).join(' ')})
  _alternative 'plugins:plugin:compadd -a names' 'files:object:_files'
}

${flatten(top)
  .map((topic) => completer(topic).replace(/^_xdpchain\(/, '_xdpchain_top('))
  .join('\n')}
_xdpchain() {
  local -a common=(
    ${commonFlags.flatMap(flagSpecifications).map(shellWord).join('\n    ')}
  )
  _xdpchain_top
}

if [[ $funcstack[1] == _xdpchain ]]; then _xdpchain "$@"; else compdef _xdpchain xdpchain; fi
`;
}
