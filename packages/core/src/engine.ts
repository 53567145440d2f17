/** What an engine does: it makes one program that runs a list of members. Transactions do the rest. */
import type { NetworkInterface, Program } from '@xdpchain/bpf';
import type { ChainState } from './chain/state.js';
import type { EngineChoice, LibxdpVersion } from './model.js';
import type { ChainSite } from './site/site.js';
import type { Home } from './store/home.js';
import type { Member } from './store/manifest.js';

export type EngineName = Exclude<EngineChoice, 'auto'>;

export type MemberOutline = Pick<Member, 'name' | 'decides' | 'observes'>;

export interface BuildRequest {
  site: ChainSite;
  link: NetworkInterface;
  /** Locked. Whatever the engine pins there is removed once the running chain's state doesn't name it. */
  home: Home;
  previous: ChainState;
  /** In order. The new ones are loaded, filled and pinned as plain XDP programs. */
  members: Member[];
  counters: boolean;
  libxdpVersion: LibxdpVersion | undefined;
}

export interface Dispatcher {
  /** Not attached yet. The transaction closes it. */
  program: Program;
  members: Member[];
  /** Does the swap that attaches the program, with whatever must surround it. */
  attach?(swap: () => Promise<void>): Promise<void>;
  close?(): void;
}

export interface Engine {
  /** Throws if the engine can't run such a chain here. It is asked before anything is loaded. */
  check(members: MemberOutline[], counters: boolean): void | Promise<void>;
  build(request: BuildRequest): Promise<Dispatcher>;
}

export async function loadEngine(name: EngineName): Promise<Engine> {
  if (name === 'fused') return (await import('./fused/engine.js')).fusedEngine;
  return (await import('./libxdp/engine.js')).libxdpEngine;
}
