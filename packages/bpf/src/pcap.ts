import { native } from '@xdpchain/native';
import { isSystemError, XdpchainError } from './errors.js';

/** A `struct sock_filter`. */
export interface ClassicInstruction {
  code: number;
  jt: number;
  jf: number;
  k: number;
}

const INSTRUCTION_BYTES = 8;

/** Compiles a tcpdump filter expression for Ethernet frames. The first call loads libpcap. */
export async function compilePcapFilter(expression: string): Promise<ClassicInstruction[]> {
  if (expression.includes('\0')) throw new XdpchainError('FILTER_INVALID', 'Bad filter expression: it holds a NUL.');
  const code = await native.pcapCompile(expression).catch((cause) => {
    if (isSystemError(cause, 'EINVAL')) {
      throw new XdpchainError('FILTER_INVALID', `Bad filter expression: ${cause.log}. See "man pcap-filter".`, {
        cause,
      });
    }
    if (!isSystemError(cause, 'ENOENT')) throw cause;
    const message = 'Filter expressions need libpcap. Install it (Debian: libpcap0.8), or leave the filter out.';
    throw new XdpchainError('LIBPCAP_MISSING', message, { cause });
  });
  return Array.from({ length: code.length / INSTRUCTION_BYTES }, (_, index) => {
    const at = index * INSTRUCTION_BYTES;
    return {
      code: code.readUInt16LE(at),
      jt: code.readUInt8(at + 2),
      jf: code.readUInt8(at + 3),
      k: code.readUInt32LE(at + 4),
    };
  });
}
