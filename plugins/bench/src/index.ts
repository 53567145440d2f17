export { type FlowOptions, makeFlows } from './flows.js';
export type { Spread } from './timing/spread.js';
export { type SubjectTiming, type Timing, type TimingOptions, timePrograms } from './timing/time-programs.js';
