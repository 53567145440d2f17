/** Commands as plain data, from which the command line makes its parser, help, completions and man page. */
import type { Namespace } from '@xdpchain/bpf';
import type { Chain, ChainOptions, MemberSpec } from '../api.js';
import type { Log } from '../log.js';

export interface CommandOption {
  /** As in help: `-c, --count <n>`. The value arrives under the long name in camel case. */
  flags: string;
  description: string;
  /** Other long spellings, such as `--xdp-mode`. They are accepted but not shown. */
  aliases?: string[];
  /** Matched in any case; the value arrives as spelled here. */
  choices?: readonly string[];
  /** Converts the text. An error that it throws is reported as bad usage. */
  parse?: (text: string) => unknown;
  default?: unknown;
  required?: boolean;
  /** May be given many times; the value is an array. */
  repeatable?: boolean;
}

export interface CommandContext {
  /** Positional arguments by name: a string, an array for `<name...>`, undefined for an absent `[name]`. */
  readonly args: Record<string, unknown>;
  readonly options: Record<string, unknown>;
  readonly json: boolean;
  /** Goes to stderr. */
  readonly log: Log;
  /** The one that `--netns` names, or the process's own. */
  readonly namespace: Namespace;
  /** What the global flags say, to pass to `openSandbox` and the like. */
  readonly chainOptions: ChainOptions;
  /** Aborted by SIGINT, SIGTERM or a closed stdout, in a `foreground` command. */
  readonly signal: AbortSignal;
  /** Opens an interface's chain, which is closed when the command ends. */
  openChain(interfaceName: string, options?: ChainOptions): Promise<Chain>;
  /** Reads words as `load` does: each is an object file or a plugin, and `set` holds `key=value` assignments. */
  readMembers(words: string[], flags?: { program?: string; section?: string; set?: string[] }): Promise<MemberSpec[]>;
  /** Prints `data` as one line of JSON under `--json`, and otherwise what `text` returns. */
  report(data: unknown, text: () => string): void;
  /** Prints the `ready` line on stderr. */
  ready(message: string): void;
}

export interface Command {
  name: string;
  summary: string;
  /** More text for `--help` and the man page. */
  description?: string;
  /** As in help: `<ifname> [filter...]`. */
  arguments?: string;
  options?: CommandOption[];
  subcommands?: Command[];
  /** Stays until it is interrupted. */
  foreground?: boolean;
  /** Resolves to the exit code, or to nothing for 0. Throw an `XdpchainError` with code `USAGE` for exit code 2. */
  run?(context: CommandContext): Promise<number | undefined> | Promise<void>;
}
