/** What the command line needs beyond the public API. It may change in any release. */

export { libbpfVersion, nameOf } from '@xdpchain/bpf';
export { changeChains } from './chain/chain.js';
export { type CleanResult, clean } from './chain/clean.js';
export { indexOfFailedChange } from './chain/commit.js';
export { diagnose } from './doctor/doctor.js';
export { type Inspection, inspect } from './inspect.js';
export type { PluginEdit } from './member/wanted.js';
export { ENGINES, MAX_PRIORITY, MODES } from './model.js';
export { coreVersion, discoverPlugins, findPluginPackage, type PluginPackage } from './plugin/packages.js';
export { importPlugin, incompatibility, resolvePlugin } from './plugin/resolve.js';
