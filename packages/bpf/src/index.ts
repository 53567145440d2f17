export type { MapDefinition, SystemError, TestRunResult } from '@xdpchain/native';
export { Btf, type BtfField, type BtfType, Kind as BtfKind } from './btf/btf.js';
export type { Codec } from './btf/codec.js';
export type { FunctionInfo } from './btf/functions.js';
export { AttachType, MapFlag, MapType, nameOf, ProgramFlag, ProgramType } from './constants.js';
export { isSystemError, unless, XdpchainError } from './errors.js';
export type { Handle } from './handle.js';
export {
  asm,
  Class as InstructionClass,
  decodeInstructions,
  encodeInstructions,
  FRAME_POINTER,
  type Instruction,
  Opcode,
  type Operand,
  Pseudo,
} from './instructions.js';
export { type LoadedBpfObject, type RelocatedCode, refersToMap } from './loaded-object.js';
export { BpfMap, type MapInfo, possibleCpus, type RawBatch } from './map.js';
export { type DriverInfo, driverInfo, type XdpFeatures, xdpFeatures } from './net/device.js';
export type { NetworkInterface, XdpMode } from './net/interfaces.js';
export { Namespace } from './net/namespace.js';
export {
  attributeText,
  encodeAttribute,
  NetlinkFlag,
  type NetlinkMessage,
  NetlinkProtocol,
  netlinkRequest,
  netlinkSubscribe,
  parseAttributes,
} from './net/netlink.js';
export { RawSocket } from './net/socket.js';
export { attachTc, detachTc, ensureClsact, listTcFilters, removeClsact, type TcFilter } from './net/tc.js';
export { detachLink, findXdpLink, swapXdp } from './net/xdp.js';
export { BpfObject, type LoadOptions, type MapSpec, type ProgramSettings, type ProgramSpec } from './object.js';
export { type ClassicInstruction, compilePcapFilter } from './pcap.js';
export { type Feature, type ProbeResult, probe } from './probes.js';
export {
  enableRunStatistics,
  type GeneratedProgram,
  Link,
  Program,
  type ProgramInfo,
  type TestRunOptions,
} from './program.js';
export { forEachRecord, RingBuffer } from './ring-buffer.js';
export { awaitRunningPrograms, Folder, libbpfVersion, mountBpffs, onCpu } from './system.js';
export { VerifierError } from './verifier-error.js';
