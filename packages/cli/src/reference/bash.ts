import { type Flag, flatten, type Outline, type Source, shellWord, type Topic } from './outline.js';

const list = (words: readonly string[]): string => `(${words.map(shellWord).join(' ')})`;
const encode = (source: Source): string => (typeof source === 'string' ? source : `words ${source.join(' ')}`);
const spellings = (flags: Flag[]): string => list(flags.flatMap((flag) => flag.spellings));

function valueTable(flags: Flag[]): string {
  const entries = flags.flatMap(({ spellings: names, value }) =>
    value ? names.map((name) => `[${shellWord(name)}]=${shellWord(encode(value.source))}`) : [],
  );
  return `(${entries.join(' ')})`;
}

function describe({ path, children, flags, positionals }: Topic): string {
  const sources = positionals.map(({ source }) => encode(source));
  const assignments = [
    children.length > 0 && `commands=${list(children.map(({ name }) => name))}`,
    flags.length > 0 && `flags+=${spellings(flags)}`,
    flags.some(({ value }) => value) && `values+=${valueTable(flags)}`,
    sources.length > 0 && `positionals=${list(sources)}`,
    positionals.at(-1)?.variadic && `rest=${shellWord(sources.at(-1) ?? '')}`,
  ];
  return `    ${shellWord(['xdpchain', ...path].join(' '))}) ${assignments.filter(Boolean).join(' ')} ;;`;
}

/** Words are matched by a loop, since `compgen -W` would expand what a plugin or an interface is called. */
export function bashCompletions({ top, commonFlags, plugins }: Outline): string {
  return `# bash completions, written by \`xdpchain completions bash\`

_xdpchain_describe() {
  commands=() positionals=() rest=nothing
  flags=${spellings(commonFlags)}
  values=${valueTable(commonFlags)}
  case $1 in
${flatten(top).map(describe).join('\n')}
  esac
}

_xdpchain_offer() {
  local word
  for word; do [[ $word != "$current"* ]] || COMPREPLY+=("$word"); done
}

_xdpchain_offer_source() {
  local words=() kind=-f
  case $1 in
    words\\ *) IFS=' ' read -ra words <<<"\${1#words }" ;;
    interface) mapfile -t words < <(cd /sys/class/net 2>/dev/null && compgen -d) ;;
    namespace) mapfile -t words < <(cd /run/netns 2>/dev/null && compgen -f) ;;
    program) words=${list(plugins)} ;;&
    directory) kind=-d ;;&
    program | directory | file)
      compopt -o filenames 2>/dev/null
      mapfile -t COMPREPLY < <(compgen "$kind" -- "$current")
      ;;
  esac
  _xdpchain_offer "\${words[@]}"
}

_xdpchain() {
  local current=\${COMP_WORDS[COMP_CWORD]} path=xdpchain awaited= count=0 word name commands flags positionals rest
  local -A values
  COMPREPLY=()
  _xdpchain_describe "$path"
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ $awaited ]]; then
      # Bash splits --flag=value into three words.
      [[ $word == = ]] || awaited=
    elif [[ $word == -?* ]]; then
      awaited=\${values[$word]-}
    else
      for name in "\${commands[@]}"; do
        [[ $name == "$word" ]] || continue
        path+=" $word"
        _xdpchain_describe "$path"
        continue 2
      done
      count=$((count + 1))
    fi
  done
  if [[ $awaited ]]; then
    current=\${current#=}
    _xdpchain_offer_source "$awaited"
  elif [[ $current == -* ]]; then
    _xdpchain_offer "\${flags[@]}"
  else
    _xdpchain_offer_source "\${positionals[count]-$rest}"
    ((count)) || _xdpchain_offer "\${commands[@]}"
  fi
  return 0
}

complete -F _xdpchain xdpchain
`;
}
