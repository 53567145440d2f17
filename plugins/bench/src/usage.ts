import { XdpchainError } from '@xdpchain/core';

export const usage = (message: string): XdpchainError => new XdpchainError('USAGE', message);
