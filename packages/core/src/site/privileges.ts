import { XdpchainError } from '../errors.js';
import { fs } from '../store/files.js';

const NEEDED = { CAP_NET_ADMIN: 12n, CAP_SYS_ADMIN: 21n };

export function missingCapabilities(): string[] {
  const mask = /^CapEff:\s*(\w+)/m.exec(fs.readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
  return Object.entries(NEEDED).flatMap(([name, bit]) => ((BigInt(`0x${mask}`) >> bit) & 1n ? [] : [name]));
}

export function requirePrivileges(): void {
  const missing = missingCapabilities().join(' and ');
  if (missing) throw new XdpchainError('PERMISSION_DENIED', `This needs root (it lacks ${missing}); run it with sudo.`);
}
