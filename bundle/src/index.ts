export * from '@xdpchain/core';
