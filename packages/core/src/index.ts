export type * from './api.js';
export { VerifierError, XdpchainError } from './errors.js';
export type { Log } from './log.js';
export type * from './model.js';
export { ACTIONS } from './model.js';
export type * from './plugin/command.js';
export type * from './plugin/contract.js';
export { definePlugin } from './plugin/contract.js';
export { decodeText, printable, readText, systemReason } from './text.js';
