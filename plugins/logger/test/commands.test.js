import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildFrame } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { createLink, jsonLines, lines, summaryIn, tcpdump, tshark } from './support.js';

const [dns, https] = [buildFrame({ dport: 53 }), buildFrame({ dport: 443 })];
const hasXdp = ({ namespace, name }) => namespace.ip(`link show ${name}`).includes('xdp');
const pinsIn = ({ bpffs }) =>
  readdirSync(bpffs, { recursive: true, withFileTypes: true }).filter(
    (entry) => entry.isFile() && entry.parentPath !== bpffs,
  );

test('tail prints a line for each packet, and takes off what it added', async (context) => {
  const { start, send, memberNames } = await createLink(context);
  const tail = await start('tail');
  send(dns);
  await tail.waitFor('XDP_DROP');
  send(buildFrame({ src: '2001:db8::2', proto: 'tcp', vlans: [7], extensions: ['hop-by-hop'] }));
  const { code, stdout, stderr } = await tail.stop('SIGINT');
  expect(lines(stdout).map((line) => line.replace(/^\d\d:\d\d:\d\d\.\d{6} /, ''))).toEqual([
    'eth0 192.0.2.2:40000 > 192.0.2.1:53 udp length 42 XDP_DROP by guard',
    'eth0 [2001:db8::2]:40000 > [2001:db8::1]:9 tcp vlan 7 length 86 XDP_PASS',
  ]);
  expect([code, summaryIn(stderr)]).toEqual([0, { delivered: 2, lost: 0, suppressed: 0, matched: 2 }]);
  expect(memberNames()).toEqual(['guard']);
});

test('two run at once, each with its own selection', async (context) => {
  const { start, send, rig } = await createLink(context);
  const file = join(rig.directory, 'dropped.pcapng');
  const [tail, capture] = await Promise.all([
    start('tail', '--json', '-c', '2', 'port', '443'),
    start('capture', '-w', file, '--verdict', 'drop', '--member', 'guard', '--at', 'entry', '--json'),
  ]);
  for (const frame of [dns, https, dns, https, dns]) send(frame);
  const events = jsonLines((await tail.done).stdout);
  const expected = {
    level: 30,
    time: expect.any(Number),
    interface: 'eth0',
    dport: 443,
    verdict: 'XDP_PASS',
    by: null,
  };
  expect(events).toMatchObject([expected, expected]);
  const summary = JSON.parse((await capture.stop()).stdout);
  expect(summary).toEqual({ type: 'summary', interface: 'eth0', matched: 3, delivered: 3, lost: 0, suppressed: 0 });
  expect(tshark(file, 'udp.dstport', 'frame.comment')).toEqual(Array(3).fill(['53', 'XDP_DROP by guard @entry']));
});

test('capture works on a bare interface, to standard output, with jumbo frames whole', async (context) => {
  const { start, send, rig, host } = await createLink(context, { guarded: false, mtu: 9000 });
  const capture = await start('capture', '-w', '-', '-c', '1');
  capture.child.stdout.setEncoding('latin1');
  const rest = [];
  capture.child.stdout.on('data', (text) => rest.push(text));
  send(buildFrame({ payload: Buffer.alloc(8000, 'xyz') }));
  expect((await capture.done).code).toBe(0);
  expect(rest.join('')).toContain(Buffer.alloc(8000, 'xyz').toString());
  expect([hasXdp(host), pinsIn(rig)]).toEqual([false, []]);
});

test('tcpdump reads a capture through a named pipe as it happens', async (context) => {
  const { start, send, rig, host } = await createLink(context);
  const pipe = join(rig.directory, 'pipe');
  execFileSync('mkfifo', [pipe]);
  const reader = host.namespace.start('tcpdump', ['-lnn', '-r', pipe]);
  const capture = await start('capture', '-w', pipe);
  send(https);
  await reader.waitFor('192.0.2.1.443');
  expect((await capture.stop()).code).toBe(0);
  expect((await reader.done).code).toBe(0);
});

test('clean removes what a killed command left', async (context) => {
  const { start, rig, host } = await createLink(context, { guarded: false });
  for (const running of [await start('tail'), await start('pairs')].reverse()) await running.stop('SIGKILL');
  expect(hasXdp(host)).toBe(true);
  expect((await host.namespace.xdpchain(['clean', 'eth0'])).code).toBe(0);
  const filters = await host.namespace.run('tc', ['filter', 'show', 'dev', 'eth0', 'egress']);
  expect([hasXdp(host), pinsIn(rig), filters.stdout]).toEqual([false, [], '']);
});

test('a lasting logger keeps collecting while its reader restarts', async (context) => {
  const { start, send, host, memberNames } = await createLink(context);
  expect((await host.namespace.xdpchain(['load', 'eth0', 'logger', '--set', 'verdicts=drop'])).code).toBe(0);
  const sendFrom = (...ports) => ports.map((sport) => send(buildFrame({ sport, dport: 53 })));
  const portsIn = ({ stdout }) => jsonLines(stdout).map(({ sport }) => sport);
  sendFrom(1, 2, 3);
  const first = await start('tail', '--json', '-c', '2');
  expect(portsIn(await first.done)).toEqual([1, 2]);
  sendFrom(4);
  const second = await start('tail', '--json');
  const beside = await start('tail', '--json', '-c', '1');
  sendFrom(5);
  expect([portsIn(await beside.done), portsIn(await second.stop())]).toEqual([[5], [3, 4, 5]]);
  expect(memberNames().sort()).toEqual(['guard', 'logger']);
});

test('a stalled reader costs no memory, and the summary still adds up', async (context) => {
  const { start, send, chain } = await createLink(context);
  await chain.change({ counters: true });
  const tail = await start('tail', '--ring-size', '1M');
  const residentKib = () => Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${tail.child.pid}/status`, 'utf8'))[1]);
  const before = residentKib();
  tail.child.stdout.pause();
  send(dns, 100_000);
  expect(residentKib() - before).toBeLessThan(50_000);
  tail.child.on('exit', () => tail.child.stdout.resume());
  const { code, stdout, stderr } = await tail.stop();
  const { packets } = chain.stats().find(({ name }) => name === 'guard').verdicts.XDP_DROP;
  const delivered = lines(stdout).length;
  expect(packets).toBeGreaterThan(50_000);
  expect([code, summaryIn(stderr)]).toEqual([
    0,
    { matched: packets, delivered, lost: packets - delivered, suppressed: 0 },
  ]);
});

test('a closed pipe ends the command quietly, and a full disk with an error', async (context) => {
  const { start, send, host, memberNames } = await createLink(context);
  const tail = await start('tail');
  tail.child.stdout.destroy();
  send(dns);
  const { code, stderr } = await tail.done;
  expect([code, summaryIn(stderr)]).toEqual([0, { matched: 1, delivered: 0, lost: 1, suppressed: 0 }]);
  const full = await host.namespace.xdpchain(['logger', 'capture', 'eth0', '-w', '/dev/full']);
  expect(full).toMatchObject({ code: 1, stderr: expect.stringContaining('no space left') });
  expect(memberNames()).toEqual(['guard']);
});

test('a command whose member is unloaded says so', async (context) => {
  const { start, chain } = await createLink(context);
  const tail = await start('tail');
  await chain.change({ remove: 'all' });
  expect(await tail.done).toMatchObject({ code: 1, stderr: expect.stringContaining('was unloaded') });
});

test('bad input attaches nothing and leaves the file alone', async (context) => {
  const { rig, host } = await createLink(context, { guarded: false });
  const file = rig.file('earlier.pcapng', 'precious');
  for (const [args, code, message] of [
    [['port', 'and'], 2, 'syntax error'],
    [['--verdict', 'accept'], 2, 'expected aborted, drop'],
    [['--member', 'nobody'], 2, 'no member "nobody"'],
    [['--rotate-count', '2'], 2, 'needs a size'],
    [['-w', join(file, 'below')], 1, 'not a directory'],
  ]) {
    const result = await host.namespace.xdpchain(['logger', 'capture', 'eth0', '-w', file, ...args]);
    expect(result).toMatchObject({ code, stderr: expect.stringContaining(message) });
  }
  expect([hasXdp(host), pinsIn(rig), readFileSync(file, 'utf8')]).toEqual([false, [], 'precious']);
});

test('capture rotates, and stops at its count', async (context) => {
  const { start, send, rig } = await createLink(context);
  const capture = await start('capture', '-w', join(rig.directory, 'out'), '--rotate-size', '4k', '-c', '90');
  send(dns, 100);
  expect(summaryIn((await capture.done).stdout)).toMatchObject({ delivered: 90, lost: 0 });
  const counts = readdirSync(rig.directory).map((name) => tcpdump(join(rig.directory, name)).length);
  expect([counts.length, counts.reduce((sum, count) => sum + count)]).toEqual([3, 90]);
});

test('protocols counts what arrives, dropped or not', async (context) => {
  const { start, send } = await createLink(context);
  const protocols = await start('protocols', '--json', '-i', '0.1');
  send(dns, 5);
  send(buildFrame({ src: '2001:db8::2', proto: 'tcp', vlans: [7], extensions: ['destination'] }), 2);
  await protocols.waitFor('tcp');
  const reports = jsonLines((await protocols.stop()).stdout);
  const total = reports.pop();
  expect(total.protocols).toMatchObject([
    { proto: 'udp', number: 17, packets: 5, bytes: 210, bytesPerSecond: expect.closeTo(210 / total.seconds, 1) },
    { proto: 'tcp', number: 6, packets: 2, bytes: 172 },
  ]);
  expect(reports.flatMap((report) => report.protocols).reduce((sum, { packets }) => sum + packets, 0)).toBe(7);
});

test('pairs counts both directions of real traffic', async (context) => {
  const { start, host, peer } = await createLink(context, { addresses: true });
  const [json, text] = await Promise.all([start('pairs', '--json'), start('pairs', '-n', '1')]);
  for (const [family, size] of [
    ['ipv4', 700],
    ['ipv6', 10],
  ]) {
    const [server, client] = await Promise.all([host.namespace.udp(host[family], 7), peer.namespace.udp(peer[family])]);
    server.on('message', (_, from) => server.send(Buffer.alloc(size * 2), from.port, from.address));
    // Enough to outweigh a new link's multicast reports.
    for (let round = 0; round < 10; round++) {
      client.send(Buffer.alloc(size), 7, host[family]);
      await new Promise((resolve) => client.once('message', resolve));
    }
  }
  const { pairs } = jsonLines((await json.stop()).stdout).pop();
  expect(pairs.filter(({ local }) => [host.ipv4, host.ipv6].includes(local))).toMatchObject([
    {
      local: host.ipv4,
      remote: peer.ipv4,
      received: { packets: 10, bytes: 7420 },
      sent: { packets: 10, bytes: 14_420 },
    },
    { local: host.ipv6, remote: peer.ipv6, received: { packets: 10, bytes: 720 }, sent: { packets: 10, bytes: 820 } },
  ]);
  expect(lines((await text.stop()).stdout).pop()).toMatch(/^10\.77\.0\.1 +10\.77\.0\.2 /);
  expect((await host.namespace.run('tc', ['filter', 'show', 'dev', 'eth0', 'egress'])).stdout).toBe('');
});
