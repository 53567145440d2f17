import { type Command, XdpchainError } from '@xdpchain/core';
import { xdpFeatures } from '@xdpchain/core/bpf';

const TAB_STOP = 24;

export default {
  name: 'features',
  summary: "Show what an interface's driver can do with XDP",
  arguments: '<ifname>',
  async run({ args, namespace, report }) {
    const { name, index } = namespace.interface(args.ifname as string);
    const features = namespace.run(() => xdpFeatures(index));
    if (!features)
      throw new XdpchainError('KERNEL_UNSUPPORTED', 'Drivers report their XDP features only from Linux 6.3 on.');
    const line = ([feature, isOn]: [string, boolean]) => {
      const label = `NETDEV_XDP_ACT_${feature}:`;
      return `${label}${label.length < TAB_STOP ? '\t\t' : '\t'}${isOn ? 'yes' : 'no'}`;
    };
    report({ interface: name, features }, () => Object.entries(features).map(line).join('\n'));
  },
} satisfies Command;
