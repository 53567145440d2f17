import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { release } from 'node:os';
import type { probe as coreProbe } from '@xdpchain/core/bpf';

/** The part of a test's context that skips it; vitest's has this shape. */
export interface SkipContext {
  skip(note: string): void;
}

/** Whether `ip link add` takes these arguments, tried in a namespace that lasts as long as the command. */
function device(args: string): () => boolean {
  const script = `ip link add base type veth peer name other && { ip link add name probe ${args} || exit 77; }`;
  return () => {
    const { status, stderr, error } = spawnSync('unshare', ['--net', 'sh', '-c', script], { encoding: 'utf8' });
    if (status !== 0 && status !== 77) throw new Error(`Can't probe for devices; run as root. ${error ?? stderr}`);
    return status === 0;
  };
}

/** Core is loaded only for the features that need it. */
function bpfFeature(name: Parameters<typeof coreProbe>[0]): () => Promise<boolean> {
  return async () => {
    const { probe } = await import('@xdpchain/core/bpf');
    return (await probe(name)).status === 'supported';
  };
}

/** `since` is the first kernel that has the feature. */
const FEATURES = {
  freplace: { since: '5.10', probe: bpfFeature('freplace') },
  'live-frames': { since: '5.18', probe: bpfFeature('liveFrames') },
  metadata: { since: '4.15', probe: bpfFeature('metadata') },
  'device-bound': { since: '6.3', probe: bpfFeature('deviceBound') },
  ipip: { since: '2.6', probe: device('type ipip local 192.0.2.1 remote 192.0.2.2') },
  ip6tnl: { since: '2.6', probe: device('type ip6tnl local 2001:db8::1 remote 2001:db8::2') },
  vlan: { since: '2.6', probe: device('link base type vlan id 1') },
  bond: { since: '2.6', probe: device('type bond') },
  dummy: { since: '2.6', probe: device('type dummy') },
};

export type KernelFeature = keyof typeof FEATURES;

const probed = new Map<KernelFeature, boolean>();

/**
 * Skips the test, naming the feature, unless the kernel has them all. Where `XDPCHAIN_STOCK_KERNEL` is set, a kernel
 * that is new enough must have the feature, and the test fails without it.
 */
export async function needs(context: SkipContext, ...features: KernelFeature[]): Promise<void> {
  for (const feature of features) {
    if (!Object.hasOwn(FEATURES, feature)) {
      throw new TypeError(`Unknown feature ${feature}. The known ones are ${Object.keys(FEATURES).join(', ')}.`);
    }
    const { since, probe } = FEATURES[feature];
    if (!probed.has(feature)) probed.set(feature, await probe());
    if (probed.get(feature)) continue;
    if (process.env.XDPCHAIN_STOCK_KERNEL && release().localeCompare(since, 'en', { numeric: true }) >= 0) {
      throw new Error(`Linux has had ${feature} since ${since}, but the probe failed on ${release()}.`);
    }
    return context.skip(`missing feature: ${feature}`);
  }
}

/** Returns `path`, or skips the test if nothing is there. For inputs that a project can't carry; `what` names one. */
export function needsFile(context: SkipContext, path: string | undefined, what = path): string {
  if (!path || !existsSync(path)) context.skip(`missing input: ${what}`);
  return path ?? '';
}
