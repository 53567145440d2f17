import {
  type ChangePlan,
  type Command,
  type PlannedMember,
  printable,
  readConfiguration,
  XdpchainError,
} from '@xdpchain/core';
import { type ApplyOptions, loadApply } from '@xdpchain/core/internal';
import { warnIfServed } from '../served.js';

const MOST_SECONDS = 86_400;
const SIGNS = { add: '+', replace: '~', update: '~', keep: '=', remove: '-' };

function parseSeconds(text: string): number {
  const seconds = Number(/^\s*(\d+(?:\.\d+)?)\s*s?\s*$/i.exec(text)?.[1]);
  if (seconds >= 1 && seconds <= MOST_SECONDS) return seconds;
  throw new XdpchainError('USAGE', `Give a number of seconds from 1 to ${MOST_SECONDS}.`);
}

function memberText({ name, change, differences, priority }: PlannedMember): string {
  const reason = differences.length > 0 ? `: ${differences.join(', ')}` : '';
  return `  ${SIGNS[change]} ${change.padEnd(7)} ${printable(name)} (priority ${priority})${reason}`;
}

function planText({ interface: name, changed, members, differences }: ChangePlan): string {
  if (!changed) return `${printable(name)}: no change`;
  const settings = differences.map((what) =>
    what === 'foreign' ? '  - remove  a foreign program' : `  ~ switch  ${what}`,
  );
  return [`${printable(name)}:`, ...members.map(memberText), ...settings].join('\n');
}

export default {
  name: 'apply',
  summary: 'Make interfaces match a configuration, with the least change',
  description:
    'Checks the whole YAML or JSON file, then changes every listed interface or none. Unchanged members keep their ' +
    'IDs and state, and interfaces that are not listed are left alone. "-" is standard input.',
  arguments: '<config>',
  options: [
    { flags: '--dry-run', description: 'print the plan, and change nothing' },
    {
      flags: '--confirm-within <seconds>',
      description: 'put the earlier chains back unless "xdpchain confirm" comes in time',
      parse: parseSeconds,
    },
    {
      flags: '--force',
      description: "displace foreign programs, skip plugins' hooks, empty maps whose layout changed",
    },
  ],
  async run(context) {
    const { args, options, chainOptions, report } = context;
    const { dryRun = false, force, confirmWithin } = options as ApplyOptions;
    const configuration = await readConfiguration(args.config as string, chainOptions);
    const { applyConfiguration } = await loadApply();
    const plans = await applyConfiguration(configuration, chainOptions, { dryRun, force, confirmWithin });

    const lines = plans.length > 0 ? plans.map(planText) : ['The configuration lists no interface.'];
    const waits = confirmWithin !== undefined && !dryRun;
    const where = chainOptions.netns === undefined ? '' : ` --netns ${printable(chainOptions.netns)}`;
    if (waits) lines.push(`Run "xdpchain confirm${where}" within ${confirmWithin} s, or the earlier chains come back.`);
    if (dryRun) lines.push('This was a dry run: nothing was changed.');
    const changed = plans.some((plan) => plan.changed);
    for (const plan of dryRun ? [] : plans) if (plan.changed) warnIfServed(context, plan.interface);
    report({ changed, dryRun, confirmWithin: waits ? confirmWithin : null, interfaces: plans }, () => lines.join('\n'));
  },
} satisfies Command;
