export * from '@xdpchain/testing';
