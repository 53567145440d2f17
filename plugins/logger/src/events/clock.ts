/** Turns the kernel's monotonic timestamps into times of day. */

const NS_PER_MS = 1_000_000n;
/** More than `Date.now()` loses by rounding. */
const STEP_NS = 5n * NS_PER_MS;

let offset: bigint | undefined;

/** Waits for the millisecond to change, which gives the offset to within microseconds. */
function measure(): bigint {
  const start = Date.now();
  const deadline = process.hrtime.bigint() + STEP_NS;
  for (;;) {
    const [wall, monotonic] = [Date.now(), process.hrtime.bigint()];
    if (wall !== start || monotonic > deadline) return BigInt(wall) * NS_PER_MS - monotonic;
  }
}

/** What to add to a monotonic time for nanoseconds since 1970. It changes only when the system's clock is set. */
export function wallClockOffset(): bigint {
  const before = process.hrtime.bigint();
  const wall = BigInt(Date.now()) * NS_PER_MS;
  const after = process.hrtime.bigint();
  if (offset === undefined || wall < before + offset - STEP_NS || wall > after + offset + STEP_NS) offset = measure();
  return offset;
}
