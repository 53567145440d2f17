import { native } from '@xdpchain/native';
import { Handle } from './handle.js';

export const libbpfVersion: string = native.libbpfVersion;

const CPU_MASK_BYTES = 1024;

/** Resolves once every BPF program that is running now has finished. */
export async function awaitRunningPrograms(): Promise<void> {
  // Kernels with nohz_full refuse the wait. No XDP program runs for this long.
  await native.awaitGracePeriod().catch(() => new Promise((resolve) => setTimeout(resolve, 50)));
}

/** Runs `work` with the calling thread held to one CPU. */
export function onCpu<Result>(cpu: number, work: () => Result): Result {
  const [before, only] = [Buffer.alloc(CPU_MASK_BYTES), Buffer.alloc(CPU_MASK_BYTES)];
  native.getAffinity(before);
  only.writeUInt8(1 << (cpu % 8), Math.floor(cpu / 8));
  native.setAffinity(only);
  try {
    return work();
  } finally {
    native.setAffinity(before);
  }
}

export const mountBpffs = (path: string): void => native.mountBpffs(path);

/** An open folder. Its locks are flock(2)'s, so the kernel releases them when their holder dies. */
export class Folder extends Handle {
  static open(path: string): Folder {
    return new Folder(native.openReadOnly(path));
  }

  /** A new bpffs that is mounted nowhere, and vanishes with its pins when it is closed. */
  static anonymousBpffs(): Folder {
    return new Folder(native.openAnonymousBpffs());
  }

  /** Leads to the folder while it is open. */
  get path(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  /** Tells whether the lock was free. Closing the folder releases it. */
  tryLock(kind: 'exclusive' | 'shared'): boolean {
    return native.tryLock(this.descriptor, kind === 'exclusive');
  }
}
