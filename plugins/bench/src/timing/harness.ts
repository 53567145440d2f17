/** Drives bpf/harness.bpf.c. */
import {
  BpfObject,
  isSystemError,
  type LoadedBpfObject,
  type Namespace,
  type Program,
  probe,
} from '@xdpchain/core/bpf';
import { arrayKeys, FrameTable, MAX_LINEAR_SIZE } from '../frame-table.js';

export const MAX_LAPS = 4095;
const SLOTS = 64;
/** `struct lap`, in 32-bit words. */
const Word = { slot: 0, enter: 1, packets: 2, firstFrame: 3, nanoseconds: 4, verdicts: 6, count: 14 };
const RESTORE_FAILED = 6;

export interface Lap {
  slot: number;
  /** False does everything but call the subject. */
  enter: boolean;
  packets: number;
  firstFrame: number;
}

export interface LapResult {
  perPacket: number;
  /** By the verdict's number; the last counts other return values. */
  verdicts: Uint32Array;
  /** The packet could not be given its length back. */
  failed: boolean;
}

export interface Ingress {
  namespace?: Namespace;
  ingress?: { ifindex: number; queue?: number };
}

export class Harness implements Disposable {
  #used = 0;

  /** A harness that is `like` another shares its frames. */
  static async load(frames: readonly Uint8Array[], frags: boolean, like?: Harness): Promise<Harness> {
    const object = BpfObject.open(new URL('../harness.bpf.o', import.meta.url));
    const name = frags ? 'harness_frags' : 'harness';
    const first = frames[0] as Uint8Array;
    const table = like ? undefined : new FrameTable(frames);
    const loaded = await object.load({
      programs: { [name]: {} },
      constants: {
        frame_count: frames.length,
        multi_buffer: first.length > MAX_LINEAR_SIZE,
        has_metadata: (await probe('metadata')).status === 'supported',
      },
      mapSizes: table?.mapSizes,
      reuseMaps: like && { frame_heads: like.loaded.map('frame_heads'), frame_tails: like.loaded.map('frame_tails') },
    });
    try {
      await table?.fill(loaded);
      return new Harness(loaded, loaded.program(name), first);
    } catch (error) {
      loaded.close();
      throw error;
    }
  }

  private constructor(
    private readonly loaded: LoadedBpfObject,
    private readonly program: Program,
    private readonly firstFrame: Uint8Array,
  ) {}

  /** The subject's slot, or null if the harness is full or of another flavour. The kernel tells the flavour no other way. */
  add(subject: Program): number | null {
    if (this.#used === SLOTS) return null;
    try {
      this.move(subject, this.#used);
    } catch (error) {
      if (isSystemError(error, 'EINVAL')) return null;
      throw error;
    }
    return this.#used++;
  }

  move(subject: Program, slot: number): void {
    this.loaded.map('subjects').set(slot, subject.fd);
  }

  /** Runs the laps back to back, in one test run. */
  async run(laps: readonly Lap[], { namespace, ingress }: Ingress): Promise<LapResult[]> {
    // The packet after the last lap stops that lap's clock.
    const all = [...laps, { slot: 0, enter: false, packets: 1, firstFrame: 0 }];
    const words = new Uint32Array(all.length * Word.count);
    for (const [index, { slot, enter, packets, firstFrame }] of all.entries()) {
      words.set([slot, Number(enter), packets, firstFrame], index * Word.count);
    }
    const [table, progress] = [this.loaded.map('laps'), this.loaded.map('progress')];
    await table.setBatch(arrayKeys(all.length), new Uint8Array(words.buffer));
    progress.set(0, Buffer.alloc(progress.rawValueSize));
    const repeat = all.reduce((total, lap) => total + lap.packets, 0);
    const start = () => this.program.testRunAsync(this.firstFrame, { repeat, ingress });
    await (namespace ? namespace.run(start) : start());

    const bytes = Buffer.concat(Array.from(table.rawBatches(), ({ values }) => values));
    return laps.map(({ packets }, index) => {
      const at = (word: number): number => (index * Word.count + word) * 4;
      const counts = Uint32Array.from({ length: RESTORE_FAILED + 1 }, (_, verdict) =>
        bytes.readUInt32LE(at(Word.verdicts + verdict)),
      );
      return {
        perPacket: Number(bytes.readBigUInt64LE(at(Word.nanoseconds))) / packets,
        verdicts: counts.subarray(0, RESTORE_FAILED),
        failed: counts[RESTORE_FAILED] !== 0,
      };
    });
  }

  [Symbol.dispose](): void {
    this.loaded.close();
  }
}
