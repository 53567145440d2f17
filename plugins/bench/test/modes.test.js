import { once } from 'node:events';
import { openChain } from '@xdpchain/core';
import { onCpu } from '@xdpchain/core/bpf';
import bench from '@xdpchain/plugin-bench';
import { buildArp, buildEthernet, buildFrame, compileBpf, createRig } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { counted, hostWith, macsOf, program, start, tap, tapsByCpu } from './support.js';

const [FROM, TO] = ['02:00:00:00:00:0a', '02:00:00:00:00:0b'];
const frame = (spec) => buildFrame({ srcMac: FROM, dstMac: TO, dport: 53, ...spec });
const udp = frame();
const llc = buildEthernet(0x0100, Buffer.alloc(46));
const routesOf = (frames) => [...new Set(frames.map(macsOf))];
const attached = (host) => host.ip('link show').match(/prog\/xdp/g)?.length ?? 0;

describe('drop, pass and tx', () => {
  test('drop keeps frames from the stack, and prints what xdp-bench prints', async (context) => {
    const { host, links, far } = hostWith(context, 1);
    const stack = tap(context, links[0].host);
    const running = await start(host, 'bench drop eth0 -p touch -i 0.1');
    far[0].send(udp, 100);
    far[0].send(llc, 3);
    await running.waitFor('XDP_ABORTED');
    running.child.kill('SIGQUIT');
    await running.waitFor(/^ {2}receive +0 pkt\/s/m);
    const { code, stdout, stderr } = await running.stop('SIGINT');
    expect(code).toBe(0);
    expect(stderr).toContain(`Dropping packets on eth0 (ifindex ${links[0].host.ifindex}; driver veth)\n`);
    expect(stderr).toMatch(/ready.*native mode.*gro on/);
    expect(stdout).toMatch(/^Summary +[\d,]+ rx\/s +\d+ err\/s/m);
    expect(stdout).toMatch(/Packets received {4}: 103 .*Rx dropped {10}: 100 .*Errors recorded {5}: 3 /s);
    expect([stack.heard().length, attached(host)]).toEqual([0, 0]);
  });

  test('pass counts each queue, behind a member that drops, in skb mode', async (context) => {
    const { host, links, far } = hostWith(context, 1);
    const stack = tap(context, links[0].host);
    const filter = compileBpf(program('return ctx->data_end - ctx->data > 100 ? XDP_DROP : XDP_PASS;'));
    expect((await host.xdpchain(['load', 'eth0', filter, '-P', '10', '-m', 'skb'])).code).toBe(0);
    const running = await start(host, 'bench pass eth0 -r --xdp-mode skb --json');
    far[0].send(frame({ payload: 200 }), 5);
    far[0].send(udp, 40);
    expect(routesOf(await stack.take(40))).toEqual([`${FROM} > ${TO}`]);
    const summary = await running.summary();
    expect([summary.totals.received, counted(summary, { counter: 'rxq', queue: 0 }, 'packets')]).toEqual([40, 40]);
    expect(attached(host)).toBe(1);
  });

  test('tx sends frames back, and says why not when the peer is bare', async (context) => {
    const { host, links, far } = hostWith(context, 1);
    const gro = (state) => links[0].peer.namespace.run('ethtool', ['-K', 'eth0', 'gro', state]);
    await gro('off');
    const running = await start(host, 'bench tx eth0 --json -i 0.05');
    expect(running.stderr).toMatch(/eth0 can't take XDP frames.*ethtool -K eth0 gro on/);
    far[0].send(udp);
    await running.waitFor('xdp_tx_err');
    await gro('on');
    far[0].send(udp, 50);
    expect(routesOf(await far[0].take(50))).toEqual([`${TO} > ${FROM}`]);
    const summary = await running.summary();
    expect([summary.totals.received, counted(summary, { errno: 'ENXIO' }, 'drops')]).toEqual([51, 1]);
  });
});

describe('redirects to devices', () => {
  const ETH1 = '02:00:00:00:01:01';
  test.for([
    ['redirect eth0 eth1 -s', `${TO} > ${FROM}`, { redirected: 50, transmitted: 50 }],
    ['redirect eth0 eth1 -l load-bytes --mode skb', `${TO} > ${FROM}`, { redirected: 0, transmitted: 0 }],
    ['redirect-map eth0 eth1 -s', `${TO} > ${FROM}`, { redirected: 50, transmitted: 50 }],
    ['redirect-map eth0 eth1 -X', `${ETH1} > ${FROM}`, { transmitted: 50 }],
    ['redirect-cpu eth0 -c 1 -r redirect -D eth1 -s', `${ETH1} > ${FROM}`, { redirected: 100, transmitted: 50 }],
  ])('%s', async ([words, route, totals], context) => {
    const { host, far } = hostWith(context, 2);
    const running = await start(host, `bench ${words} --json`);
    expect(attached(host)).toBe(words.includes('cpu') ? 1 : 2);
    expect(running.stderr).not.toContain('XDP frames');
    far[0].send(udp, 50);
    expect(routesOf(await far[1].take(50))).toEqual([route]);
    expect((await running.summary()).totals).toMatchObject({ received: 50, errors: 0, ...totals });
    expect([far[0].heard().length, attached(host)]).toEqual([0, 0]);
  });

  test.for(['redirect-map', 'redirect-multi'])('%s -X -A drop lets nothing out', async (mode, context) => {
    const { host, far } = hostWith(context, 2);
    const running = await start(host, `bench ${mode} eth0 eth1 -X -A drop --json`);
    far[0].send(udp, 20);
    expect((await running.summary()).totals).toMatchObject({ received: 20, transmitted: 0, txDropped: 20 });
    expect(far[1].heard()).toEqual([]);
  });

  test.for(['', ' -X'])(
    'redirect-multi%s reaches every device but the one that a frame came from',
    async (flag, context) => {
      const { host, links, far } = hostWith(context, 3);
      const running = await start(host, `bench redirect-multi eth0 eth1 eth2 --json${flag}`);
      far[0].send(udp, 30);
      far[2].send(udp, 4);
      for (const [index, count] of [4, 34, 30].entries()) {
        expect(routesOf(await far[index].take(count))).toEqual([`${flag ? links[index].host.mac : FROM} > ${TO}`]);
      }
      const summary = await running.summary();
      expect(summary.totals).toMatchObject({ received: 34, transmitted: 68 });
      expect(counted(summary, { from: 'eth2', to: 'eth1' }, 'packets')).toBe(4);
    },
  );

  test('an egress program works behind a member that is not frags-aware', async (context) => {
    const { host, far } = hostWith(context, 2);
    await host.xdpchain(['load', 'eth0', compileBpf(program('return XDP_PASS;')), '-P', '10']);
    const running = await start(host, 'bench redirect-map eth0 eth1 -X --json');
    far[0].send(udp, 5);
    expect(routesOf(await far[1].take(5))).toEqual([`${ETH1} > ${FROM}`]);
    await running.summary();
  });

  test('TCP crosses the forwarder once the offload that it names is off', async (context) => {
    const rig = createRig(context);
    const host = rig.namespace();
    const [client, server] = [0, 1].map((index) => {
      const { peer } = rig.link({ host, addresses: false });
      peer.namespace.ip(`address add 10.77.9.${index + 1}/24 dev eth${index}`);
      return peer.namespace;
    });
    const offload = (state) => client.run('ethtool', ['-K', 'eth0', 'tx', state]);
    await offload('on');
    const running = await start(host, 'bench redirect-multi eth0 eth1 --json');
    expect(running.stderr).toMatch(/tx-checksum offload.*ethtool -K eth0 tx off/);
    const listener = await server.listen('10.77.9.2', 80);
    await expect(client.connect('10.77.9.2', 80, { timeout: 300 })).rejects.toThrow();
    await offload('off');
    const accepted = once(listener, 'connection');
    (await client.connect('10.77.9.2', 80)).end(Buffer.alloc(200_000, 7));
    const [socket] = await accepted;
    expect(Buffer.concat(await socket.toArray()).equals(Buffer.alloc(200_000, 7))).toBe(true);
  });
});

describe('redirect-cpu', () => {
  const v6 = { src: '2001:db8::1', dst: '2001:db8::2' };
  const arp = buildArp();
  const tcp = frame({ proto: 'tcp' });
  const icmp = frame({ proto: 'icmp' });
  const ports = (key) => [
    [frame({ sport: 2000, dport: 2000, [key]: 1001 }), 1],
    [frame({ sport: 2001, dport: 2001, [key]: 1000, vlans: [1, 2] }), 0],
    [frame({ ...v6, proto: 'tcp', sport: 2000, dport: 2000, [key]: 1001 }), 1],
    [icmp, 0],
  ];

  /** Resolves to a function that sends a frame, and tells on which CPU the stack got it. */
  async function steering(context, options) {
    const { host, links, far } = hostWith(context, 1);
    const taps = tapsByCpu(context, links[0].host);
    const chain = await openChain('eth0', { ...host.chainOptions, temporary: true });
    context.onTestFinished(() => chain.close());
    const handle = await chain.use(bench, { mode: 'redirect-cpu', ...options });
    const lost = () => handle.stats().drops + handle.stats().errors;
    return async (sent) => {
      const [before, lostBefore] = [taps.map((each) => each.heard().length), lost()];
      far[0].send(sent);
      const cpu = () => taps.findIndex((each, index) => each.heard().length > before[index]);
      await expect.poll(() => cpu() >= 0 || lost() > lostBefore, { interval: 1 }).toBe(true);
      return cpu() >= 0 ? cpu() : 'lost';
    };
  }

  // biome-ignore format: a table
  test.for([
    ['no-touch', [1, 0], [[udp, 1], [llc, 1]]],
    ['touch', [1, 0], [[udp, 1], [llc, 'lost']]],
    ['l4-proto', [0, 1, 0], [[tcp, 0], [udp, 1], [arp, 1], [frame(v6), 1], [icmp, 0], [frame({ dport: 9 }), 1]]],
    ['l4-proto', [1, 1], [[tcp, 1], [icmp, 'lost']]],
    ['l4-filter', [0, 1], [[tcp, 0], [udp, 1], [frame({ dport: 9 }), 'lost'], [frame({ ...v6, dport: 9 }), 1]]],
    ['l4-sport', [0, 1], ports('sport')],
    ['l4-dport', [0, 1], ports('dport')],
  ])('%s over CPUs %j', async ([programMode, cpus, cases], context) => {
    const cpuOf = await steering(context, { programMode, cpus });
    for (const [index, [sent, cpu]] of cases.entries()) expect(await cpuOf(sent), `case ${index}`).toBe(cpu);
  });

  test('l4-hash spreads addresses, keeps both directions together and ignores ports', async (context) => {
    const cpuOf = await steering(context, { cpus: [0, 1] });
    const cpus = [];
    for (let n = 1; n <= 16; n++) {
      const [src, dst] = n > 8 ? [`2001:db8::${n}`, '2001:db8:1::1'] : [`192.0.2.${n}`, '198.51.100.1'];
      cpus.push(await cpuOf(frame({ src, dst })));
      expect(await cpuOf(frame({ src: dst, dst: src, sport: n, dport: n }))).toBe(cpus.at(-1));
    }
    expect([new Set(cpus.slice(0, 8)).size, new Set(cpus.slice(8)).size, await cpuOf(arp)]).toEqual([2, 2, 0]);
  });

  test('round-robin shares frames out, and stress mode keeps the remote program', async (context) => {
    const { host, links, far } = hostWith(context, 1);
    const taps = tapsByCpu(context, links[0].host);
    const running = await start(
      host,
      'bench redirect-cpu eth0 -c 0 -c 1 -p round-robin -r pass -q 512 -x -i 0.1 --json',
    );
    await running.waitFor(/interval.*\n.*interval/);
    // The queues are not being replaced while the command is stopped.
    await running.waitFor(new RegExp(`(.*\\n){${running.stdout.split('\n').length}}`));
    running.child.kill('SIGSTOP');
    onCpu(0, () => far[0].send(udp, 12));
    await Promise.all(taps.map((each) => each.take(6)));
    running.child.kill('SIGCONT');
    const summary = await running.summary();
    expect([0, 1].map((toCpu) => counted(summary, { counter: 'enqueue', toCpu }, 'packets'))).toEqual([6, 6]);
    expect([0, 1].map((cpu) => counted(summary, { counter: 'xdp_stats', cpu }, 'packets'))).toEqual([6, 6]);
  });

  test('the remote action drop runs on the chosen CPU, behind a member that is not frags-aware', async (context) => {
    const { host, links, far } = hostWith(context, 1);
    const stack = tap(context, links[0].host);
    await host.xdpchain(['load', 'eth0', compileBpf(program('return XDP_PASS;')), '-P', '10']);
    const running = await start(host, 'bench redirect-cpu eth0 -c 1 -r drop -D eth0 -e -i 0.1');
    far[0].send(udp);
    await running.waitFor(/^eth0->\? .*^ {2}enqueue to cpu 1 .*^ {4}cpu:\d->1 /ms);
    await running.waitFor(/^ {4}xdp_stats +0 pass\/s +[1-9]\d* drop\/s.*\n {6}cpu:1 /m);
    expect(stack.heard()).toEqual([]);
  });
});

test('a mode ends by itself after --duration, or at once if the environment says so', async (context) => {
  const { host } = hostWith(context, 1);
  const timed = await host.xdpchain('bench drop eth0 --duration 0.2 --program-mode parse-ip'.split(' '));
  expect([timed.code, timed.stdout]).toEqual([0, expect.stringContaining('  Duration            : ')]);
  const atOnce = await host.xdpchain(['bench', 'tx', 'eth0'], { env: { XDP_SAMPLE_IMMEDIATE_EXIT: '1' } });
  expect([atOnce.code, atOnce.stdout, attached(host)]).toEqual([0, '', 0]);
});

test('a hang-up takes the mode off, so a host that it cut off comes back', async (context) => {
  const { host } = hostWith(context, 1);
  const running = await start(host, 'bench drop eth0');
  expect([(await running.stop('SIGHUP')).code, attached(host)]).toEqual([0, 0]);
});

test('bad input is refused by name, and nothing stays attached', async (context) => {
  const { host } = hostWith(context, 2);
  const cases = [
    ['drop eth0 -i 0', 2, /interval/],
    ['redirect eth0 eth9', 1, /no interface "eth9"/],
    ['redirect-map eth0 eth1 -A drop', 2, /needs --load-egress/],
    ['redirect-multi eth0 eth0', 2, /eth0 is listed twice/],
    ['redirect-multi eth0', 2, /2 to 32/],
    ['redirect-cpu eth0 -c 1x', 2, /whole number/],
    ['redirect-cpu eth0 -c 9999', 2, /CPU 9999 is not online/],
    ['redirect-cpu eth0 -c 0 -r redirect', 2, /needs --redirect-device/],
  ];
  for (const [words, code, message] of cases) {
    expect(await host.xdpchain(['bench', ...words.split(' ')]), words).toMatchObject({
      code,
      stderr: expect.stringMatching(message),
    });
  }
  expect(attached(host)).toBe(0);
});
