import { probe } from '@xdpchain/core/bpf';
import { expect, test } from 'vitest';
import { hostWith, jsonLines, macsOf } from './support.js';

const send = (host, words) => host.xdpchain(['bench', 'send', 'eth0', ...words.split(' ')]);

test.for([
  ['-s 100', /length 100: .*\n *198\.18\.\d+\.\d+\.\d+ > 198\.19\.0\.1\.9: \[udp sum ok\]/],
  [
    '-6 --proto tcp --dport 443 -s 91',
    /length 91: .* 2001:2::\S+ > 2001:2:0:1::1\.443: Flags \[S\], cksum \S+ \(correct\)/,
  ],
])('the count, size and flows of %s arrive, and tcpdump finds them sound', async ([flags, pattern], context) => {
  const { host, links, far } = hostWith(context, 1);
  const tcpdump = links[0].peer.namespace.start('tcpdump', ['-i', 'eth0', '-nevv', '-c1', '--immediate-mode']);
  await tcpdump.waitFor('listening');
  const { stdout, stderr } = await send(host, `--count 1000 --flows 10 --json ${flags}`);
  const live = (await probe('liveFrames')).status === 'supported';
  expect(stderr).toMatch(live ? /ready.*with (live-frame|AF_PACKET)/ : /ready.*with AF_PACKET\. Live-frame test runs/);
  expect(jsonLines(stdout).at(-1)).toMatchObject({ type: 'summary', sent: 1000, dropped: 0, flows: 10 });
  const frames = await far[0].take(1000);
  expect(new Set(frames.map((frame) => frame.toString('hex'))).size).toBe(10);
  expect(macsOf(frames[0])).toBe(`${links[0].host.mac} > 02:00:00:00:00:02`);
  expect((await tcpdump.done).stdout).toMatch(pattern);
});

test('a time bounds it, a rate holds it back, and the total is what arrived', async (context) => {
  const { host, far } = hostWith(context, 1);
  const { code, stdout } = await send(host, '--duration 0.3 --rate 1000 -i 0.1 --method af-packet');
  const sent = Number(/Packets sent +: (\d+)/.exec(stdout)[1]);
  expect([code, sent > 0 && sent <= 301]).toEqual([0, true]);
  await far[0].take(sent);
});

test('what could not be sent is refused, with the fix', async (context) => {
  const { host, links } = hostWith(context, 1);
  const refusal = async (words) => {
    const { code, stderr } = await send(host, `-c 1 ${words}`);
    return `${code} ${stderr}`;
  };
  expect(await refusal('-s 1515')).toMatch(/^2 .*at most 1514 bytes/);
  expect(await refusal('--src 192.0.2.1 --dst 2001:db8::1')).toMatch(/^2 .*"192.0.2.1" is not an IPv6 address/);
  links[0].peer.namespace.ip('link set eth0 down');
  expect(await refusal('-f 1')).toMatch(/^1 .*peer of eth0 is down.*ip link set eth0 up/);
});
