export * from '@xdpchain/plugin-logger';
export { default } from '@xdpchain/plugin-logger';
