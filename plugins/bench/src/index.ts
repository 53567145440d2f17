import { definePlugin } from '@xdpchain/core';
import { modeCommands } from './modes/commands.js';
import { member } from './modes/member.js';
import { monitorCommand } from './monitor/command.js';
import { profileCommand } from './profile.js';
import { sendCommand } from './send/command.js';
import { compareCommand, runCommand } from './timing/commands.js';

export { type FlowOptions, makeFlows } from './flows.js';
export type { BenchHandle } from './modes/handle.js';
export type { Spread } from './timing/spread.js';
export { type SubjectTiming, type Timing, type TimingOptions, timePrograms } from './timing/time-programs.js';

export default definePlugin({
  ...member,
  commands: [
    {
      name: 'bench',
      summary: 'Measure XDP programs and generate traffic',
      subcommands: [...modeCommands, sendCommand, runCommand, profileCommand, compareCommand],
    },
    monitorCommand,
  ],
});
