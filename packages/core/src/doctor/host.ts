/** Checks of the machine. */
import { release } from 'node:os';
import { libbpfVersion, probe, unless } from '@xdpchain/bpf';
import type { Finding } from '../model.js';
import { isBpffs, mountWouldLast } from '../site/bpffs.js';
import { fs } from '../store/files.js';
import { Home } from '../store/home.js';
import { fine, problem, warning } from './finding.js';

const OLDEST_KERNEL = '6.1';

export function checkVersions(): Finding {
  const message = `Linux ${release()}, libbpf ${libbpfVersion}`;
  if (release().localeCompare(OLDEST_KERNEL, 'en', { numeric: true }) >= 0) return fine('kernel', message);
  return warning('kernel', `${message}; xdpchain is tested from Linux ${OLDEST_KERNEL} on`, 'Upgrade the kernel.');
}

export async function checkKernel(): Promise<Finding[]> {
  const xdp = await probe('xdp');
  if (xdp.status !== 'supported') {
    return [
      problem('xdp', xdp.detail, 'Run on the host, or in a container whose seccomp and LSM policies allow bpf(2).'),
    ];
  }
  const [frags, freplace] = [await probe('frags'), await probe('freplace')];
  const jit = unless(['ENOENT', 'EACCES'], () => fs.readFileSync('/proc/sys/net/core/bpf_jit_enable', 'latin1').trim());
  return [
    fine('xdp', xdp.detail),
    ...(jit === '0' ? [problem('jit', 'The BPF JIT is off', 'sysctl net.core.bpf_jit_enable=1')] : []),
    frags.status === 'supported'
      ? fine('frags', frags.detail)
      : warning('frags', frags.detail, 'Use objects without SEC("xdp.frags").'),
    freplace.status === 'supported'
      ? fine('freplace', freplace.detail)
      : warning(
          'freplace',
          freplace.detail,
          'Use the default, fused engine; only sharing an interface with libxdp needs freplace.',
        ),
    fs.existsSync('/sys/kernel/btf/vmlinux')
      ? fine('btf', "The kernel's BTF is there")
      : warning(
          'btf',
          'The kernel has no BTF, which CO-RE objects and tracepoints need',
          'Use one with CONFIG_DEBUG_INFO_BTF=y.',
        ),
  ];
}

export function checkBpffs(bpffs: string): Finding {
  if (!isBpffs(bpffs)) {
    if (mountWouldLast()) return fine('bpffs', `None is mounted at ${bpffs}; the first load will mount one`);
    const fix = 'Run xdpchain from outside with --netns NAME, or set LIBXDP_BPFFS to a lasting one.';
    return problem('bpffs', `None is mounted at ${bpffs}, and one mounted from here would not last`, fix);
  }
  const stale = Home.all(bpffs).filter((home) => !home.isAlive()).length;
  if (stale === 0) return fine('bpffs', `Mounted at ${bpffs}`);
  return warning('bpffs', `${bpffs} holds the pins of ${stale} chain(s) that no longer run`, 'xdpchain clean');
}
