import { ACTIONS, type Action, checkOptions, type OptionType, XdpchainError } from '@xdpchain/core';
import type { Namespace, Program } from '@xdpchain/core/bpf';
import { MAX_FLOWS, MAX_FRAME_SIZE, makeFlows } from '../flows.js';
import { MAX_LINEAR_SIZE } from '../frame-table.js';
import { Harness, type Lap, MAX_LAPS } from './harness.js';
import { type Spread, spreadOf } from './spread.js';

export const MAX_REPEAT = 10_000_000;
const DEFAULT_ROUNDS = 400;
/** Far less than a time slice, so that most rounds run without a pause even on a busy machine. */
const ROUND_NS = 250_000;
/** Each test run waits for a grace period first, so one holds many rounds. */
const TEST_RUN_NS = 100e6;
const LEAST_TEST_RUNS = 8;
const CALIBRATION_PACKETS = 100;
const CALIBRATION_PASSES = 4;
const BASELINE_PACKETS = 5000;
const VERDICTS = [...ACTIONS, 'XDP_UNKNOWN'] as const;

export interface TimingOptions {
  /** Given to each program in order, over and over; `makeFlows()` unless set. At most 1,048,576. */
  frames?: readonly Uint8Array[];
  /** 400 unless set. */
  rounds?: number;
  /** The packets of a round; for each program, as many as take a quarter of a millisecond unless set. */
  repeat?: number;
  /** Where route and socket lookups happen; the process's own unless set. */
  namespace?: Namespace;
  /** The receiving interface that programs see. It must run a native XDP program. Loopback unless set. */
  ingress?: { ifindex: number; queue?: number };
  signal?: AbortSignal;
}

const TIMING_OPTIONS: Record<keyof TimingOptions, OptionType> = {
  frames: 'array',
  rounds: 'number',
  repeat: 'number',
  namespace: 'object',
  ingress: 'object',
  signal: 'object',
};

export interface SubjectTiming {
  /** For each packet, from the jump into the program to its return. */
  nanoseconds: Spread;
  /** The same with the harness's cost left in. */
  gross: Spread;
  /** How often the program ran, warm-up included. */
  packets: number;
  /** What it returned in all those runs. */
  verdicts: Partial<Record<Action | 'XDP_UNKNOWN', number>>;
}

export interface Timing<Name extends string = string> {
  subjects: Record<Name, SubjectTiming>;
  /** The harness's own nanoseconds for each packet, which are subtracted from each subject's. */
  harness: Spread;
  rounds: number;
  frames: number;
}

interface Subject {
  name: string;
  program: Program;
  harness: Harness;
  slot: number;
  repeat: number;
  /** Packets so far, which is also its place among the frames. */
  packets: number;
  verdicts: number[];
  gross: number[];
  baseline: number[];
}

/**
 * Times loaded XDP programs against each other. Each packet is restored and made the next frame before a program sees
 * it, and the programs take turns. They need not be attached, and may resize packets or be frags-aware.
 */
export async function timePrograms<Name extends string>(
  programs: Record<Name, Program>,
  options: TimingOptions = {},
): Promise<Timing<Name>> {
  checkOptions('timePrograms()', options, TIMING_OPTIONS);
  const { frames = makeFlows(), rounds = DEFAULT_ROUNDS, repeat } = options;
  checkInput(frames, rounds, repeat);
  const harnesses: Harness[] = [];
  try {
    const subjects: Subject[] = [];
    for (const [name, program] of Object.entries<Program>(programs)) {
      const place = await findPlace(name, program, harnesses, frames);
      const counts = { packets: 0, verdicts: VERDICTS.map(() => 0), gross: [], baseline: [] };
      subjects.push({ name, program, ...place, repeat: CALIBRATION_PACKETS, ...counts });
    }
    const run = async (count: number): Promise<void> => {
      for (const harness of harnesses) {
        options.signal?.throwIfAborted();
        const own = subjects.filter((subject) => subject.harness === harness);
        if (own.length > 0) await runRounds(harness, own, count, frames.length, options);
      }
    };

    let roundNs = 0;
    // The first packets find caches cold and tables empty, so they only tell how many to take for a better estimate.
    for (let pass = 0; pass < CALIBRATION_PASSES; pass++) {
      await run(3);
      roundNs = 0;
      for (const subject of subjects) {
        const perPacket = Math.max(1, Math.min(...subject.gross.splice(0)));
        subject.baseline.length = 0;
        subject.repeat = repeat ?? Math.max(CALIBRATION_PACKETS, Math.ceil(ROUND_NS / perPacket));
        roundNs += subject.repeat * perPacket;
      }
      if (repeat) break;
    }
    const most = Math.min(TEST_RUN_NS / roundNs, MAX_LAPS / (3 * subjects.length), rounds / LEAST_TEST_RUNS);
    const atOnce = Math.max(1, Math.floor(most));
    for (let done = 0; done < rounds; done += atOnce) await run(Math.min(atOnce, rounds - done));

    return {
      subjects: Object.fromEntries(subjects.map((each) => [each.name, summarise(each)])) as Timing<Name>['subjects'],
      harness: spreadOf(subjects.flatMap(({ baseline }) => baseline)),
      rounds,
      frames: frames.length,
    };
  } finally {
    for (const harness of harnesses) harness[Symbol.dispose]();
  }
}

function checkInput(frames: readonly Uint8Array[], rounds: number, repeat = 1): void {
  const within = (value: number, least: number, most: number) =>
    Number.isInteger(value) && value >= least && value <= most;
  const problem =
    (!within(frames.length, 1, MAX_FLOWS) && `1 to ${MAX_FLOWS} frames`) ||
    (frames.some(({ length }) => !within(length, 14, MAX_FRAME_SIZE)) && `frames of 14 to ${MAX_FRAME_SIZE} bytes`) ||
    (frames.some(({ length }) => length > MAX_LINEAR_SIZE) &&
      frames.some(({ length }) => length !== frames[0]?.length) &&
      `frames over ${MAX_LINEAR_SIZE} bytes only if all have one length`) ||
    (!within(rounds, 1, 1e6) && '1 to 1000000 rounds') ||
    (!within(repeat, 1, MAX_REPEAT) && `1 to ${MAX_REPEAT} packets in a round`);
  if (problem) throw new XdpchainError('USAGE', `The timing harness takes ${problem}.`);
}

async function findPlace(
  name: string,
  program: Program,
  harnesses: Harness[],
  frames: readonly Uint8Array[],
): Promise<{ harness: Harness; slot: number }> {
  const needsFrags = frames.some(({ length }) => length > MAX_LINEAR_SIZE);
  const flavours = needsFrags ? [true] : [false, true];
  for (let index = 0; ; index++) {
    if (index === harnesses.length) {
      const frags = flavours.shift();
      if (frags === undefined) break;
      harnesses.push(await Harness.load(frames, frags, harnesses[0]));
    }
    const harness = harnesses[index] as Harness;
    const slot = harness.add(program);
    if (slot !== null) return { harness, slot };
  }
  const reason = needsFrags
    ? `frames over ${MAX_LINEAR_SIZE} bytes need a frags-aware program (section xdp.frags)`
    : 'it is not an XDP program for an interface';
  throw new XdpchainError('BENCH_HARNESS', `Cannot time ${name}: ${reason}.`);
}

/** In a round, each subject has a lap to warm up, a timed one, and one in which the harness runs alone. */
async function runRounds(
  harness: Harness,
  subjects: Subject[],
  rounds: number,
  frameCount: number,
  options: TimingOptions,
): Promise<void> {
  // Where a slot's code lies is worth some tenths of a nanosecond, so the subjects take turns in them.
  for (const subject of subjects) {
    subject.slot = (subject.slot + 1) % subjects.length;
    harness.move(subject.program, subject.slot);
  }
  const laps: (Lap & { subject: Subject; samples?: number[] })[] = [];
  for (let round = 0; round < rounds; round++) {
    for (const subject of round % 2 ? subjects.toReversed() : subjects) {
      const addLap = (enter: boolean, packets: number, samples?: number[]): void => {
        // The harness alone starts far away, so that it doesn't pull the subject's next frames into the cache.
        const firstFrame = (subject.packets + (enter ? 0 : frameCount >> 1)) % frameCount;
        laps.push({ subject, samples, slot: subject.slot, enter, packets, firstFrame });
        if (enter) subject.packets += packets;
      };
      addLap(true, Math.ceil(subject.repeat / 8));
      addLap(true, subject.repeat, subject.gross);
      addLap(false, Math.min(subject.repeat, BASELINE_PACKETS), subject.baseline);
    }
  }
  for (const [index, { perPacket, verdicts, failed }] of (await harness.run(laps, options)).entries()) {
    const { subject, samples, enter } = laps[index] as (typeof laps)[number];
    if (failed) {
      const message = `Cannot time ${subject.name}: it frees a part of the packet. Use frames of at most ${MAX_LINEAR_SIZE} bytes.`;
      throw new XdpchainError('BENCH_HARNESS', message);
    }
    samples?.push(perPacket);
    if (enter) subject.verdicts = subject.verdicts.map((count, verdict) => count + (verdicts[verdict] ?? 0));
  }
}

function summarise({ gross, baseline, packets, verdicts }: Subject): SubjectTiming {
  return {
    nanoseconds: spreadOf(gross.map((sample, round) => Math.max(0, sample - (baseline[round] ?? 0)))),
    gross: spreadOf(gross),
    packets,
    verdicts: Object.fromEntries(VERDICTS.map((name, index) => [name, verdicts[index]]).filter(([, count]) => count)),
  };
}
