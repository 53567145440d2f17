import { type Command, printable } from '@xdpchain/core';
import { loadConfirm } from '@xdpchain/core/internal';

export default {
  name: 'confirm',
  summary: 'Keep the change that "apply --confirm-within" made',
  description: 'It fails if no change is waiting, as when the time has run out and the earlier chains are back.',
  options: [{ flags: '--revert', description: 'put the earlier chains back now instead' }],
  async run({ options, chainOptions, report }) {
    const confirmed = !options.revert;
    const { settlePending } = await loadConfirm();
    const interfaces = await settlePending(confirmed ? 'keep' : 'revert', chainOptions);
    const names = printable(interfaces.join(', ')) || 'no interface';
    report({ confirmed, interfaces }, () => `${confirmed ? 'Confirmed' : 'Reverted'} the change to ${names}.`);
  },
} satisfies Command;
