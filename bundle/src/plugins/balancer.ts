export * from '@xdpchain/plugin-balancer';
export { default } from '@xdpchain/plugin-balancer';
