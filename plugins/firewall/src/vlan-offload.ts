import type { Finding, Site } from '@xdpchain/core';
import { driverInfo } from '@xdpchain/core/bpf';
import type { RuleDraft } from './store.js';

/** A card that strips VLAN tags does so before XDP runs, and rules on them would silently never match. */
export function hiddenVlanWarning(site: Site, rules: RuleDraft[]): Finding | undefined {
  if (site.sandbox || !rules.some(({ rule }) => rule.vlan ?? rule.innerVlan)) return undefined;
  const { name, kind } = site.interface;
  if (!site.namespace.run(() => driverInfo(name)).rxVlanOffload) return undefined;
  return {
    check: 'vlan-offload',
    level: 'warning',
    message: `VLAN offload on ${name} hides the outer tag from the firewall, so its vlan rules may not match.`,
    fix: `Run "ethtool -K ${name} rxvlan off"${kind === 'veth' ? ', and set "txvlan off" on its peer' : ''}.`,
  };
}
