/** Makes interfaces match a configuration, all in one transaction. */
import type { Chain, ChainOptions, ChangePlan } from '../api.js';
import { changeChains, openChain } from '../chain/chain.js';
import { indexOfFailedChange } from '../chain/commit.js';
import type { ServedRequest } from '../chain/steps.js';
import { provisionally, refuseWhilePending } from '../confirm/confirm.js';
import { specOfFailure } from '../member/blame.js';
import { isXdpchainError } from '../plugin/failure.js';
import { isServed, servedError } from '../store/served.js';
import type { Configuration, InterfaceConfiguration } from './configuration.js';

export interface ApplyOptions {
  dryRun?: boolean;
  force?: boolean;
  /** Undo the change after this many seconds, unless it is confirmed. */
  confirmWithin?: number;
}

export interface Target {
  readonly wanted: InterfaceConfiguration;
  readonly chain: Chain;
}

/** Starts an error's message with the place in the file that it is about, and keeps its code and properties. */
function placed(error: unknown, place: string): unknown {
  if (isXdpchainError(error)) error.message = `${place}: ${error.message}`;
  return error;
}

export async function openTarget(
  configuration: Configuration,
  wanted: InterfaceConfiguration,
  options: ChainOptions,
): Promise<Target> {
  const { name, mode, engine, libxdpVersion } = wanted;
  try {
    return {
      wanted,
      chain: await openChain(name, { ...options, mode, engine, libxdpVersion, pluginPaths: configuration.pluginPaths }),
    };
  } catch (error) {
    throw placed(error, configuration.place(name));
  }
}

export async function changeTargets(
  configuration: Configuration,
  targets: readonly Target[],
  { dryRun, force, keepOwnUpdates }: Pick<ServedRequest, 'dryRun' | 'force' | 'keepOwnUpdates'> = {},
): Promise<ChangePlan[]> {
  const changes = targets.map(({ wanted, chain }) => ({
    chain,
    request: { exactly: wanted.members, counters: wanted.counters, dryRun, force, keepOwnUpdates },
  }));
  try {
    return await changeChains(changes);
  } catch (error) {
    const failed = targets[indexOfFailedChange(error as Error) ?? -1]?.wanted;
    if (!failed) throw error;
    const spec = specOfFailure(error as Error);
    const member = spec ? failed.members.indexOf(spec) : -1;
    throw placed(error, configuration.place(failed.name, member < 0 ? undefined : member));
  }
}

export async function applyConfiguration(
  configuration: Configuration,
  chainOptions: ChainOptions,
  options: ApplyOptions = {},
): Promise<ChangePlan[]> {
  const targets: Target[] = [];
  try {
    for (const wanted of configuration.interfaces) {
      targets.push(await openTarget(configuration, wanted, { ...chainOptions, services: false }));
    }
    const names = configuration.interfaces.map(({ name }) => name);
    const change = () => changeTargets(configuration, targets, options);
    if (options.dryRun) return await change();
    if (options.confirmWithin !== undefined) {
      const served = names.find((name) => isServed(name, chainOptions));
      if (served) throw servedError(served, 'so a change could be neither kept nor undone');
      return await provisionally(names, options.confirmWithin, chainOptions, change);
    }
    refuseWhilePending(names, chainOptions);
    return await change();
  } finally {
    await Promise.all(targets.map(({ chain }) => chain.close()));
  }
}
