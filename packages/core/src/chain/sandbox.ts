import { type BpfMap, Folder, Namespace, type NetworkInterface, type Program } from '@xdpchain/bpf';
import type { RunResult, Sandbox, SandboxOptions, TraceResult } from '../api.js';
import { checkOptions } from '../check-options.js';
import { XdpchainError } from '../errors.js';
import { openCounters, readCounters, VERDICTS } from '../fused/counters.js';
import { type Log, silentLog } from '../log.js';
import { ACTIONS, type Action } from '../model.js';
import { requirePrivileges } from '../site/privileges.js';
import type { ChainSite } from '../site/site.js';
import type { Member } from '../store/manifest.js';
import { CHAIN_OPTIONS } from './arguments.js';
import { ChainHandle } from './chain.js';
import { homeOf } from './state.js';

/** Holds the dispatcher where an interface would, and the pins in a bpffs that is mounted nowhere. */
class SandboxSite implements ChainSite {
  readonly sandbox = true;
  readonly #model: NetworkInterface;
  readonly #pins: Folder;
  program: Program | null = null;

  constructor(
    readonly namespace: Namespace,
    interfaceName: string,
    readonly log: Log,
  ) {
    // A configuration may be tried on a machine that lacks its interfaces.
    this.#model = namespace.findInterface(interfaceName) ?? {
      ...namespace.interface('lo'),
      name: interfaceName,
      mtu: 1500,
    };
    this.#pins = Folder.anonymousBpffs();
  }

  get bpffs(): string {
    return this.#pins.path;
  }

  link(): NetworkInterface {
    return { ...this.#model, xdp: this.program ? { native: this.program.id } : {} };
  }

  async swap(_link: unknown, _mode: unknown, _expected: unknown, next: Program | null): Promise<void> {
    const previous = this.program;
    this.program = next?.duplicate() ?? null;
    previous?.close();
  }

  close(): void {
    this.program?.close();
    this.#pins.close();
  }
}

class SandboxHandle extends ChainHandle implements Sandbox {
  declare readonly site: SandboxSite;
  #traced: { id: number | undefined; members: Member[]; counters: BpfMap<number> } | undefined;

  run(frame: Uint8Array): RunResult {
    this.checkOpen();
    const { program, namespace } = this.site;
    if (!program) return { verdict: 'XDP_PASS', frame: Buffer.from(frame) };
    const result = namespace.run(() => program.testRun(frame));
    return { verdict: ACTIONS[result.returned] ?? 'XDP_UNKNOWN', frame: result.frame };
  }

  trace(frame: Uint8Array): TraceResult {
    const { members, counters } = this.#tracing();
    const before = members.map((member) => readCounters(counters, member).verdicts);
    const result = this.run(frame);
    const steps: TraceResult['steps'] = [];
    for (const [index, member] of members.entries()) {
      const after = readCounters(counters, member).verdicts;
      const verdict = VERDICTS.find((name) => after[name].packets !== before[index]?.[name].packets);
      if (verdict === undefined) break;
      steps.push({ name: member.name, verdict });
      if (!member.actions.includes(verdict as Action)) return { ...result, by: member.name, steps };
    }
    return { ...result, by: null, steps };
  }

  protected override release(): void {
    this.#traced?.counters.close();
    this.site.close();
    super.release();
  }

  #tracing(): { members: Member[]; counters: BpfMap<number> } {
    const id = this.site.program?.id;
    if (this.#traced && this.#traced.id === id) return this.#traced;
    const state = this.state();
    if (!state.counters) throw new XdpchainError('COUNTERS_OFF', 'trace() needs counters: change({ counters: true }).');
    this.#traced?.counters.close();
    this.#traced = {
      id,
      members: state.members.filter(({ decides }) => decides),
      counters: openCounters(homeOf(state)),
    };
    return this.#traced;
  }
}

/** Opens a chain that is attached nowhere, to run frames through. */
export async function openSandbox(options: SandboxOptions = {}): Promise<Sandbox> {
  checkOptions('openSandbox()', options, { interface: 'string', ...CHAIN_OPTIONS });
  requirePrivileges();
  const namespace = Namespace.open(options.netns);
  try {
    const site = new SandboxSite(namespace, options.interface ?? 'lo', options.logger ?? silentLog);
    return new SandboxHandle(site, { pluginPaths: options.pluginPaths, services: false });
  } catch (error) {
    namespace.close();
    throw error;
  }
}
