import { type Command, printable } from '@xdpchain/core';
import { clean } from '@xdpchain/core/internal';

export default {
  name: 'clean',
  summary: 'Remove what vanished interfaces and killed commands left',
  description: 'A running chain, in whichever namespace, loses only temporary members whose process has gone.',
  arguments: '[ifname]',
  async run({ args, chainOptions, report }) {
    const name = args.ifname as string | undefined;
    const result = await clean({ ...chainOptions, interface: name });
    const lines = [
      `Cleaning up detached XDP program links for ${name ?? 'all interfaces'}`,
      ...result.members.map((member) => `Removed ${member.name} from ${member.interface}, since its process has gone`),
      ...result.pins.map((folder) => `Removed unused pins in ${folder}`),
    ];
    report(result, () => lines.map(printable).join('\n'));
  },
} satisfies Command;
