export * from '@xdpchain/plugin-bench';
export { default } from '@xdpchain/plugin-bench';
