export type * from './api.js';
export type { CapturedPacket, CaptureInterface } from './capture/packet.js';
export { readCapture } from './capture/read.js';
export { openChain } from './chain/chain.js';
export { openSandbox } from './chain/sandbox.js';
export { readStatus, type StatusOptions } from './chain/status.js';
export { checkOptions, type OptionType } from './check-options.js';
export {
  type Configuration,
  type InterfaceConfiguration,
  type ReadConfigurationOptions,
  readConfiguration,
} from './config/configuration.js';
export { VerifierError, XdpchainError } from './errors.js';
export type { Log } from './log.js';
export { memberKey } from './member-key.js';
export type * from './model.js';
export { ACTIONS } from './model.js';
export type * from './plugin/command.js';
export type * from './plugin/contract.js';
export { definePlugin } from './plugin/contract.js';
export { optionFile } from './plugin/options.js';
export { formatTable } from './table.js';
export { decodeText, printable, readText, systemReason } from './text.js';
