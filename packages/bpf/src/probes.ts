/** Finds out what the kernel can do by trying it. */
import { FIRST_FUNCTION_TYPE } from './btf/functions.js';
import { ProgramFlag, ProgramType } from './constants.js';
import { isSystemError } from './errors.js';
import { asm } from './instructions.js';
import { type GeneratedProgram, Program } from './program.js';

export interface ProbeResult {
  /** `undetermined` when permission was denied: the kernel may have the feature, but won't let us use it. */
  status: 'supported' | 'unsupported' | 'undetermined';
  /** What the feature is, its first kernel version, and why it is not there. */
  detail: string;
}

const XDP_DROP = 1;
const ADJUST_META = 54;
const drop = [asm.alu64('mov', 0, XDP_DROP), asm.exit()];
const functionAt = (name: string, start: number) => ({ name, start, global: true });

async function withProgram(program: Partial<GeneratedProgram>, use?: (loaded: Program) => unknown): Promise<void> {
  const loaded = await Program.load({ name: 'probe', instructions: drop, ...program });
  try {
    await use?.(loaded);
  } finally {
    loaded.close();
  }
}

const FEATURES = {
  xdp: { title: 'XDP programs (Linux 4.8)', attempt: () => withProgram({}) },
  frags: { title: 'Multi-buffer XDP (Linux 5.18)', attempt: () => withProgram({ flags: ProgramFlag.xdpFrags }) },
  metadata: {
    title: 'XDP metadata (Linux 4.15)',
    attempt: () => withProgram({ instructions: [asm.alu64('mov', 2, 0), asm.callHelper(ADJUST_META), ...drop] }),
  },
  deviceBound: {
    title: 'Device-bound XDP programs (Linux 6.3)',
    attempt: () => withProgram({ flags: ProgramFlag.xdpDeviceBound }),
  },
  liveFrames: {
    title: 'Live-frame test runs (Linux 5.18)',
    attempt: () => withProgram({}, (program) => program.testRun(Buffer.alloc(64), { live: {} })),
  },
  freplace: {
    title: 'freplace programs (Linux 5.10)',
    attempt: () =>
      withProgram(
        {
          instructions: [asm.callFunction(1), asm.exit(), ...drop],
          functions: [functionAt('main', 0), functionAt('slot', 2)],
        },
        (program) => {
          const typeId = FIRST_FUNCTION_TYPE + 1;
          const extension = {
            type: ProgramType.extension,
            functions: [functionAt('probe', 0)],
            target: { program, typeId },
          };
          return withProgram(extension, (loaded) => loaded.attachExtension(program, typeId).close());
        },
      ),
  },
};

export type Feature = keyof typeof FEATURES;

const settled = new Map<Feature, ProbeResult>();

export async function probe(feature: Feature): Promise<ProbeResult> {
  const known = settled.get(feature);
  if (known) return known;
  const { title, attempt } = FEATURES[feature];
  let result: ProbeResult = { status: 'supported', detail: `${title}: available` };
  try {
    await attempt();
  } catch (error) {
    const cause = [error, (error as Error).cause].find((candidate) => isSystemError(candidate));
    if (!isSystemError(cause) || isSystemError(cause, 'EMFILE', 'ENFILE', 'ENOMEM')) throw error;
    const { code } = cause as { code: string };
    if (code === 'EPERM') return { status: 'undetermined', detail: `${title}: refused by this kernel (EPERM)` };
    result = { status: 'unsupported', detail: `${title}: missing from this kernel (${code})` };
  }
  settled.set(feature, result);
  return result;
}
