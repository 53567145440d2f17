export * from '@xdpchain/plugin-firewall';
export { default } from '@xdpchain/plugin-firewall';
