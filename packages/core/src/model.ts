/** The chain model as plain data: what callers ask for and what they are told. */

export const ACTIONS = ['XDP_ABORTED', 'XDP_DROP', 'XDP_PASS', 'XDP_TX', 'XDP_REDIRECT'] as const;
export const MODES = ['native', 'skb', 'hw', 'unspecified'] as const;
export const ENGINES = ['auto', 'fused', 'libxdp'] as const;
/** The versions of libxdp's dispatcher that can be written. */
export const LIBXDP_VERSIONS = [2, 3] as const;

export const DEFAULT_PRIORITY = 50;
export const MAX_PRIORITY = 0xffff_ffff;

/** A verdict. Its index in `ACTIONS` is the kernel's number for it. */
export type Action = (typeof ACTIONS)[number];
export type Mode = (typeof MODES)[number];
export type EngineChoice = (typeof ENGINES)[number];
export type LibxdpVersion = (typeof LIBXDP_VERSIONS)[number];
export type Placement = 'inline' | 'call' | 'freplace';

/** A member's name or program ID. */
export type MemberRef = string | number;

export interface ProgramStatus {
  name: string;
  id: number;
  tag: string;
  /** Null, as `placement` is, for a program attached without a dispatcher. */
  priority: number | null;
  actions: Action[];
  placement: Placement | null;
  plugin: { name: string; version: string } | null;
  /** It has a program that runs after the verdict. */
  observer: boolean;
  /** It leaves when the process that added it closes the chain. */
  temporary: boolean;
}

export interface InterfaceStatus {
  name: string;
  ifindex: number;
  mode: Exclude<Mode, 'unspecified'> | null;
  engine: 'fused' | 'libxdp' | 'plain' | null;
  /** The program attached to the interface: a dispatcher, or the plain program. */
  id: number | null;
  programName: string | null;
  tag: string | null;
  frags: boolean;
  counters: boolean;
  /** In the order in which they run. */
  programs: ProgramStatus[];
  /** A program offloaded to the card beside the one above. */
  offloaded: { name: string; id: number; tag: string } | null;
  /** Why this release can't change the chain, or null. */
  readOnly: string | null;
}

export interface Count {
  packets: number;
  bytes: number;
}

export interface MemberStats {
  name: string;
  id: number;
  /** `XDP_UNKNOWN` counts return values that are no verdict; the kernel drops those packets. */
  verdicts: Record<Action | 'XDP_UNKNOWN', Count>;
}

/** One result of `xdpchain doctor`. */
export interface Finding {
  check: string;
  level: 'ok' | 'warning' | 'error';
  message: string;
  fix?: string;
}
