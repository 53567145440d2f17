import type { MemberSpec } from '../api.js';

const culprits = new WeakMap<object, MemberSpec>();

/** Notes which member a failure of `work` is about, so that a configuration can point at its line. */
export function blaming<Result>(spec: MemberSpec, work: Promise<Result>): Promise<Result> {
  return work.catch((error: unknown) => {
    if (error instanceof Error) culprits.set(error, spec);
    throw error;
  });
}

export const specOfFailure = (error: object): MemberSpec | undefined => culprits.get(error);
