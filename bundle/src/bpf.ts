export * from '@xdpchain/core/bpf';
