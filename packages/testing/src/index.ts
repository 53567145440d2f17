export { type CompileOptions, compileBpf } from './compile.js';
export type { ArpSpec, EthernetSpec, FrameSpec, PacketSpec } from './frame.js';
export { buildArp, buildEthernet, buildFragments, buildFrame, buildPacket } from './frame.js';
export type { TestNamespace } from './namespace.js';
export type { RunningCommand, RunOptions, RunResult } from './process.js';
export { createRig, type Link, type LinkEnd, type LinkOptions, type Rig } from './rig.js';
export { type KernelFeature, needs, needsFile, type SkipContext } from './skip.js';
export { addressBytes, checksum } from './wire.js';
