import { readFileSync } from 'node:fs';
import { openSandbox } from '@xdpchain/core';
import { BpfObject, Namespace } from '@xdpchain/core/bpf';
import bench from '@xdpchain/plugin-bench';
import { buildEthernet, buildFrame, createRig, needs } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { Tracepoints } from '../dist/monitor/tracepoints.js';
import { counted, hostWith, jsonLines, macsOf, start } from './support.js';

const MACS = { srcMac: '02:00:00:00:00:0a', dstMac: '02:00:00:00:00:0b' };
const udp = buildFrame({ ...MACS, dport: 53 });
const [SAME, SWAPPED] = [`${MACS.srcMac} > ${MACS.dstMac}`, `${MACS.dstMac} > ${MACS.srcMac}`];

/** Loads each set of options in turn, and hands `check` the sandbox. */
async function withEach(context, cases, check) {
  const { host } = hostWith(context, 2);
  const sandbox = await openSandbox({ netns: host.name });
  context.onTestFinished(() => sandbox.close());
  for (const [options, ...expected] of cases) {
    await sandbox.use(bench, options);
    check(sandbox, JSON.stringify(options), ...expected);
    await sandbox.remove('bench');
  }
}

test('drop, pass and tx give their verdicts, and abort what their operation refuses', async (context) => {
  const odd = {
    llc: buildEthernet(0x05ff, Buffer.alloc(46)),
    shortIpv4: udp.subarray(0, 30),
    shortIpv6: buildFrame({ src: '2001:db8::1', dst: '2001:db8::2' }).subarray(0, 50),
    shortInVlan: buildFrame({ vlans: [1, 2] }).subarray(0, 36),
  };
  const helpers = { loadMode: 'load-bytes' };
  const cases = [
    [{ mode: 'drop', ...helpers }, 'XDP_DROP', SAME, []],
    [{ mode: 'pass', packetOperation: 'touch' }, 'XDP_PASS', SAME, ['llc']],
    [{ mode: 'drop', packetOperation: 'read-data', ...helpers }, 'XDP_DROP', SAME, ['llc']],
    [{ mode: 'drop', packetOperation: 'parse-ip' }, 'XDP_DROP', SAME, ['shortIpv4', 'shortIpv6', 'shortInVlan']],
    [{ mode: 'pass', packetOperation: 'parse-ip', ...helpers }, 'XDP_PASS', SAME, ['shortIpv4', 'shortIpv6']],
    [{ mode: 'tx', rxqStats: true }, 'XDP_TX', SWAPPED, []],
    [{ mode: 'tx', ...helpers }, 'XDP_TX', SWAPPED, []],
  ];
  await withEach(context, cases, (sandbox, label, verdict, macs, aborted) => {
    const result = sandbox.run(udp);
    expect([result.verdict, macsOf(result.frame)], label).toEqual([verdict, macs]);
    expect(result.frame.subarray(12)).toEqual(udp.subarray(12));
    for (const [name, frame] of Object.entries(odd)) {
      expect(sandbox.run(frame).verdict, `${label} ${name}`).toBe(aborted.includes(name) ? 'XDP_ABORTED' : verdict);
    }
  });
});

test('every redirect mode loads, with its extra programs, and redirects', async (context) => {
  const cpu = (programMode, more) => [{ mode: 'redirect-cpu', cpus: [0, 0], programMode, ...more }, SAME];
  const cases = [
    [{ mode: 'redirect', device: 'eth1' }, SWAPPED],
    [{ mode: 'redirect', device: 'eth1', loadMode: 'load-bytes' }, SWAPPED],
    [{ mode: 'redirect-map', device: 'eth1', egress: 'forward' }, SWAPPED],
    [{ mode: 'redirect-multi', devices: ['eth0', 'eth1'], egress: 'forward' }, SAME],
    cpu('no-touch', { remoteAction: 'drop' }),
    cpu('touch', { remoteAction: 'pass' }),
    cpu('round-robin', { remoteAction: 'redirect', device: 'eth1' }),
    ...['l4-proto', 'l4-filter', 'l4-hash', 'l4-sport', 'l4-dport'].map((mode) => cpu(mode)),
  ];
  await withEach(context, cases, (sandbox, label, macs) => {
    const { verdict, frame } = sandbox.run(udp);
    expect([verdict, macsOf(frame)], label).toEqual(['XDP_REDIRECT', macs]);
  });
});

const ALL = ['redirect', 'redirect_err', 'xdp_exception', 'enqueue', 'kthread', 'devmap_xmit', 'xdp_tx_err'];

test('the monitor attaches to every tracepoint, and goes on without one that the kernel lacks', async () => {
  const watch = { counters: ALL, namespace: Namespace.open() };
  const all = await Tracepoints.attach(watch);
  all[Symbol.dispose]();
  expect([all.attached, ...all.missing]).toEqual([true]);

  const bytes = readFileSync(new URL('../dist/monitor.bpf.o', import.meta.url), 'latin1');
  const object = BpfObject.open(Buffer.from(bytes.replaceAll('tp_btf/xdp_bulk_tx', 'tp_btf/xdp_no_such'), 'latin1'));
  const most = await Tracepoints.attach({ ...watch, object });
  most[Symbol.dispose]();
  expect([most.attached, ...most.missing.keys()]).toEqual([true, 'xdp_bulk_tx']);
});

test('a bare veth peer is named beforehand, its errors have an errno, and with GRO all arrive', async (context) => {
  const { host, links, far } = hostWith(context, 2);
  const gro = (state) => links[1].peer.namespace.run('ethtool', ['-K', 'eth1', 'gro', state]);
  await gro('off');
  const running = await start(host, 'bench redirect-map eth0 eth1 --json -i 0.1');
  expect(running.stderr).toContain('ethtool -K eth1 gro on');
  far[0].send(udp, 10);
  await running.waitFor('"errno"');
  await expect.poll(() => jsonLines(running.stdout).reduce((sum, line) => sum + line.totals.received, 0)).toBe(10);
  await gro('on');
  far[0].send(udp, 20);
  await far[1].take(20);
  const summary = await running.summary();
  expect(summary.totals).toMatchObject({ received: 30, transmitted: 20 });
  // Since Linux 6.3 the redirect itself fails; before, the transmission did.
  const refused = counted(summary, { counter: 'redirect_err', errno: 'EOPNOTSUPP' }, 'errors');
  expect(refused + counted(summary, { counter: 'devmap_xmit', errno: 'ENXIO' }, 'drops')).toBe(10);
});

test('live frames are sent, counted and varied; towards a bare peer, they are counted as lost', async (context) => {
  await needs(context, 'live-frames');
  const { host, links, far } = hostWith(context, 1);
  const send = (words) => host.xdpchain(`bench send eth0 --json -c 500 -f 7 -s 700 ${words}`.split(' '));
  const sent = await send('--method live-frames');
  expect(jsonLines(sent.stdout).at(-1), sent.stderr).toMatchObject({ method: 'live-frames', sent: 500, dropped: 0 });
  const frames = await far[0].take(500);
  expect(new Set(frames.map((frame) => frame.toString('hex'))).size).toBe(7);
  expect(frames.every(({ length }) => length === 700)).toBe(true);

  await links[0].peer.namespace.run('ethtool', ['-K', 'eth0', 'gro', 'off']);
  const lost = await send('--method live-frames');
  expect(lost.stderr).toContain('ethtool -K eth0 gro on');
  expect(jsonLines(lost.stdout).at(-1)).toMatchObject({ sent: 0, dropped: 500 });
});

test('send picks live frames by itself where the device is known to take them', async (context) => {
  await needs(context, 'live-frames');
  const host = createRig(context).namespace();
  host.ip('link add name near type veth peer name far');
  for (const name of ['near', 'far']) host.ip(`link set ${name} up`);
  await host.run('ethtool', ['-K', 'far', 'gro', 'on']);
  const { stdout, stderr } = await host.xdpchain('bench send near -c 10 --json'.split(' '));
  expect(stderr).toContain('with live-frame test runs');
  expect(jsonLines(stdout).at(-1)).toMatchObject({ method: 'live-frames', sent: 10 });
});
