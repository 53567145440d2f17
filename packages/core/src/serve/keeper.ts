/** Holds a configuration's chains open, so that their services run, and puts right those that have strayed. */
import type { Namespace, NetworkInterface } from '@xdpchain/bpf';
import type { Chain, ChainOptions, ChangePlan } from '../api.js';
import { changeTargets, openTarget, type Target } from '../config/apply.js';
import type { Configuration, InterfaceConfiguration } from '../config/configuration.js';
import type { Log } from '../log.js';
import { bpffsPath } from '../site/bpffs.js';
import { claimInterface } from '../store/served.js';
import { Leftovers } from './leftovers.js';

/** These tell of a change on disk, which is for a reload to take up. */
const TOLERATED_DIFFERENCES = new Set(['files', 'version']);

interface Held {
  readonly chain: Chain;
  /** What the handle was opened for. Another device or other settings need another handle. */
  readonly purpose: string;
  readonly namespace: Namespace;
  readonly ifindex: number;
  /** The attached programs when the chain was last found to be right. */
  verified?: string;
}

function purposeOf({ pluginPaths }: Configuration, wanted: InterfaceConfiguration, link: NetworkInterface): string {
  return JSON.stringify([link.index, wanted.mode, wanted.engine, pluginPaths]);
}

function hasStrayed({ members, differences }: ChangePlan): boolean {
  const strayed = members.filter(
    (member) =>
      member.change === 'add' ||
      member.change === 'remove' ||
      member.differences.some((difference) => !TOLERATED_DIFFERENCES.has(difference)),
  );
  return differences.length > 0 || strayed.length > 0;
}

export class Keeper {
  readonly #options: ChainOptions;
  readonly #log: Log;
  readonly #leftovers: Leftovers;
  readonly #held = new Map<string, Held>();
  /** Why each interface that does not run its chain doesn't. */
  readonly #troubles = new Map<string, string>();
  /** Keeps other controllers off each held interface. */
  readonly #claims = new Map<string, { ifindex: number; giveUp(): void }>();
  #configuration: Configuration | undefined;

  constructor(options: ChainOptions, log: Log) {
    this.#options = options;
    this.#log = log;
    this.#leftovers = new Leftovers(bpffsPath(options.bpffs));
  }

  /** The last one that was applied. */
  get configuration(): Configuration | undefined {
    return this.#configuration;
  }

  chains(): Map<string, Chain | undefined> {
    const names = this.#configuration?.interfaces.map(({ name }) => name) ?? [];
    return new Map(names.map((name) => [name, this.#troubles.has(name) ? undefined : this.#held.get(name)?.chain]));
  }

  troubles(): string[] {
    if (!this.#configuration) return ['starting'];
    return [...this.#troubles].map(([name, trouble]) => `${name}: ${trouble}`);
  }

  /** Applies all of it, to the interfaces that exist, or none of it. */
  async apply(
    configuration: Configuration,
    namespace: Namespace | undefined,
    keepOwnUpdates: boolean,
  ): Promise<ChangePlan[]> {
    const links = new Map(configuration.interfaces.map((wanted) => [wanted, namespace?.findInterface(wanted.name)]));
    const plans = await this.#change(configuration, links, namespace, keepOwnUpdates);
    this.#configuration = configuration;
    const listed = new Set(configuration.interfaces.map(({ name }) => name));
    for (const name of new Set([...this.#held.keys(), ...this.#troubles.keys()])) {
      if (listed.has(name)) continue;
      await this.#release(name);
      this.#troubles.delete(name);
      this.#log.info({ interface: name }, `${name} is no longer listed; its chain is left as it is.`);
    }
    for (const [{ name }, link] of links) if (!link) await this.#noteAbsent(name);
    return plans;
  }

  /** Checks each interface by itself, so that one that can't be repaired holds up no other. */
  async repair(namespace: Namespace | undefined): Promise<{ repaired: number; failed: number }> {
    const result = { repaired: 0, failed: 0 };
    const configuration = this.#configuration;
    for (const wanted of configuration?.interfaces ?? []) {
      try {
        if (await this.#repairOne(configuration as Configuration, wanted, namespace)) result.repaired++;
      } catch (error) {
        result.failed++;
        const trouble = (error as Error).message;
        if (this.#troubles.get(wanted.name) !== trouble) this.#log.error({ interface: wanted.name }, trouble);
        this.#troubles.set(wanted.name, trouble);
      }
    }
    await this.#leftovers.remove();
    return result;
  }

  /** Lets go of every chain, and leaves each running. */
  async releaseAll(): Promise<void> {
    await Promise.all([...this.#held.keys()].map((name) => this.#release(name)));
  }

  async #repairOne(
    configuration: Configuration,
    wanted: InterfaceConfiguration,
    namespace: Namespace | undefined,
  ): Promise<boolean> {
    const link = namespace?.findInterface(wanted.name);
    if (!link) {
      await this.#noteAbsent(wanted.name);
      return false;
    }
    const held = this.#held.get(wanted.name);
    const attached = JSON.stringify(link.xdp);
    if (held?.purpose === purposeOf(configuration, wanted, link) && !this.#troubles.has(wanted.name)) {
      if (held.verified === attached) return false;
      const plans = await changeTargets(configuration, [{ wanted, chain: held.chain }], {
        dryRun: true,
        keepOwnUpdates: true,
      });
      if (!plans.some(hasStrayed)) {
        held.verified = attached;
        return false;
      }
    }
    await this.#change(configuration, new Map([[wanted, link]]), namespace, true);
    this.#log.info({ interface: wanted.name }, `The chain of ${wanted.name} has been put back as configured.`);
    return true;
  }

  async #change(
    configuration: Configuration,
    links: Map<InterfaceConfiguration, NetworkInterface | undefined>,
    namespace: Namespace | undefined,
    keepOwnUpdates: boolean,
  ): Promise<ChangePlan[]> {
    const targets: Target[] = [];
    const opened = new Map<string, Held>();
    let plans: ChangePlan[];
    try {
      for (const [wanted, link] of links) {
        if (!link || !namespace) continue;
        const purpose = purposeOf(configuration, wanted, link);
        const held = this.#held.get(wanted.name);
        const { chain } = held?.purpose === purpose ? held : await openTarget(configuration, wanted, this.#options);
        if (chain !== held?.chain) opened.set(wanted.name, { chain, purpose, namespace, ifindex: link.index });
        await this.#claim(wanted.name, link.index);
        targets.push({ wanted, chain });
      }
      plans = await changeTargets(configuration, targets, { keepOwnUpdates });
    } catch (error) {
      await Promise.allSettled([...opened.values()].map(({ chain }) => chain.close()));
      for (const name of opened.keys()) if (!this.#held.has(name)) this.#giveUp(name);
      throw error;
    }
    for (const [name, held] of opened) {
      await this.#close(name);
      this.#held.set(name, held);
    }
    for (const { wanted } of targets) this.#troubles.delete(wanted.name);
    return plans;
  }

  async #noteAbsent(name: string): Promise<void> {
    const trouble = 'no such interface';
    if (this.#troubles.get(name) !== trouble)
      this.#log.warn({ interface: name }, `There is no interface ${name}; waiting for it.`);
    this.#troubles.set(name, trouble);
    await this.#release(name);
  }

  async #claim(name: string, ifindex: number): Promise<void> {
    if (this.#claims.get(name)?.ifindex === ifindex) return;
    this.#giveUp(name);
    this.#claims.set(name, { ifindex, giveUp: await claimInterface(name, this.#options) });
  }

  #giveUp(name: string): void {
    this.#claims.get(name)?.giveUp();
    this.#claims.delete(name);
  }

  async #release(name: string): Promise<void> {
    await this.#close(name);
    this.#giveUp(name);
  }

  async #close(name: string): Promise<void> {
    const held = this.#held.get(name);
    if (!held) return;
    this.#held.delete(name);
    this.#leftovers.expect(held.namespace, held.ifindex);
    await held.chain
      .close()
      .catch((error: unknown) => this.#log.warn({ interface: name, err: error }, `Letting go of ${name} failed.`));
  }
}
