/** What the command line needs beyond the public API. It may change in any release. */

export { libbpfVersion, nameOf } from '@xdpchain/bpf';
export type { Outcome, ReplaySummary, SkipReason } from './capture/trace.js';
export { changeChains } from './chain/chain.js';
export { type CleanResult, clean } from './chain/clean.js';
export { indexOfFailedChange } from './chain/commit.js';
export type { ApplyOptions } from './config/apply.js';
export { diagnose } from './doctor/doctor.js';
export { type Inspection, inspect } from './inspect.js';
export type { PluginEdit } from './member/wanted.js';
export { ENGINES, MAX_PRIORITY, MODES } from './model.js';
export { coreVersion, discoverPlugins, findPluginPackage, type PluginPackage } from './plugin/packages.js';
export { importPlugin, incompatibility, resolvePlugin } from './plugin/resolve.js';
export { type ListenAddress, parseListenAddress } from './serve/address.js';
export { isServed } from './store/served.js';

// Only their own commands pay for loading these.
export const loadApply = () => import('./config/apply.js');
export const loadConfirm = () => import('./confirm/confirm.js');
export const loadJsonSchema = () => import('./config/json-schema.js');
export const loadReplay = () => import('./capture/replay.js');
export const loadService = () => import('./serve/service.js');
