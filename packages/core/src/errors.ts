export { VerifierError, XdpchainError } from '@xdpchain/bpf';
