import type { MemberSpec } from '../api.js';
import { CHAIN_OPTIONS } from '../chain/arguments.js';
import { checkOptions } from '../check-options.js';
import type { EngineChoice, LibxdpVersion, Mode } from '../model.js';

export interface InterfaceConfiguration {
  readonly name: string;
  /** Each of these is undefined where the file leaves it as it is. */
  readonly mode: Mode | undefined;
  readonly engine: EngineChoice | undefined;
  readonly libxdpVersion: LibxdpVersion | undefined;
  readonly counters: boolean | undefined;
  /** For `chain.change({ exactly })`: paths are absolute, plugins are loaded and their options are valid. */
  readonly members: MemberSpec[];
}

export interface Configuration {
  /** In the order of the file. */
  readonly interfaces: readonly InterfaceConfiguration[];
  /** Where its plugins were looked for, besides the install tree. */
  readonly pluginPaths: string[];
  /** The objects and lists that it names. */
  readonly files: readonly string[];
  /** @internal Says where in the file an interface, or its member at an index, stands. */
  place(interfaceName: string, member?: number): string;
}

export interface ReadConfigurationOptions {
  /** Folders whose node_modules hold plugins, searched after those that the file names. */
  pluginPaths?: string[];
}

/**
 * Reads and checks a YAML or JSON configuration, and changes nothing. It fails with `CONFIG_INVALID`, whose message
 * gives the file, line and key of each problem.
 */
export async function readConfiguration(path: string, options: ReadConfigurationOptions = {}): Promise<Configuration> {
  checkOptions('readConfiguration()', options, CHAIN_OPTIONS);
  // The parsers are slow to load, and most importers of core never need them.
  const { read } = await import('./read.js');
  return read(path, options);
}
