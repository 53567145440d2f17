/** Checks of one interface. */
import { driverInfo, type Namespace, xdpFeatures } from '@xdpchain/bpf';
import { LARGEST_LINEAR_MTU } from '../chain/attach.js';
import type { ChainState } from '../chain/state.js';
import type { Finding } from '../model.js';
import { fine, problem, warning } from './finding.js';

function checkDriver({ link, mode }: ChainState, namespace: Namespace, driver: string): Finding {
  const isNative = link.loopback ? false : namespace.run(() => xdpFeatures(link.index))?.BASIC;
  if (isNative === false && mode !== 'native')
    return warning('driver', `${driver} has no native XDP`, 'Load with --mode skb, which is slower.');
  if (isNative && mode === 'skb') {
    return warning(
      'driver',
      `The chain runs in skb mode, though ${driver} has native XDP`,
      'Load it again with --mode native.',
    );
  }
  return fine(
    'driver',
    isNative || mode === 'native' ? `${driver} has native XDP` : `${driver}; this kernel doesn't tell its XDP features`,
  );
}

function checkMtu({ link, members, frags, mode }: ChainState, namespace: Namespace): Finding {
  const mtu = Math.max(link.mtu, (link.kind === 'veth' && namespace.peerOf(link)?.mtu) || 0);
  if (mtu <= LARGEST_LINEAR_MTU || link.loopback || mode === 'skb') return fine('mtu', `MTU ${mtu}`);
  if (members.length > 0 && frags) return fine('mtu', `MTU ${mtu}, and every member is frags-aware`);
  const fix = `Put every program in SEC("xdp.frags"), or: ip link set ${link.name} mtu ${LARGEST_LINEAR_MTU}`;
  return warning('mtu', `At MTU ${mtu}, most drivers take only frags-aware programs`, fix);
}

function checkChain({ link, engine, program, members, readOnly, home }: ChainState): Finding {
  if (readOnly)
    return problem('chain', `The chain can't be changed: ${readOnly}`, `xdpchain unload ${link.name} --all --force`);
  if (engine === 'plain')
    return warning('chain', `${program?.name} runs outside any chain`, 'To displace it, load with --force.');
  const orphan = members.find((member) => home?.isOrphan(member));
  if (orphan)
    return warning('chain', `${orphan.name} is temporary, and its process has gone`, `xdpchain clean ${link.name}`);
  return fine(
    'chain',
    engine
      ? `${members.length} ${members.length === 1 ? 'member' : 'members'}, on the ${engine} engine`
      : 'No XDP program',
  );
}

export function checkDevice(state: ChainState, namespace: Namespace): Finding[] {
  const { link } = state;
  const { name } = link;
  const { driver, lro, rxVlanOffload } = namespace.run(() => driverInfo(name));
  const findings = [checkDriver(state, namespace, driver ?? name), checkMtu(state, namespace)];
  if (!link.up) findings.push(warning('link', `${name} is down`, `ip link set ${name} up`));
  if (!link.ethernet) {
    const fix = 'Load only programs that are made for such links.';
    findings.push(warning('link', `${name}'s packets have no Ethernet header, which most XDP programs expect`, fix));
  }
  if (lro)
    findings.push(
      warning('offloads', 'Large receive offload is on, and drivers refuse XDP with it', `ethtool -K ${name} lro off`),
    );
  if (rxVlanOffload) {
    const fix = link.kind === 'veth' ? 'ethtool -K <peer> txvlan off' : `ethtool -K ${name} rxvlan off`;
    findings.push(
      warning('offloads', 'VLAN offload may strip tags before XDP sees them', `If rules match VLANs: ${fix}`),
    );
  }
  if (link.kind === 'veth' && namespace.run(() => xdpFeatures(link.index))?.NDO_XMIT === false) {
    findings.push(
      warning(
        'offloads',
        `The peer drops what XDP transmits or redirects out of ${name}`,
        'On the peer: ethtool -K <peer> gro on',
      ),
    );
  }
  if (!findings.some(({ check }) => check === 'offloads')) findings.push(fine('offloads', 'None gets in the way'));
  return [...findings, checkChain(state)];
}
