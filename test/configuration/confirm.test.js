import { once } from 'node:events';
import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { COMMAND, configuredLink, firewall, object, passObject } from '../support/configured.js';
import { startTraffic } from '../support/numbered-traffic.js';

/** The watchdogs in the test's own namespace. */
async function watchdogs({ namespace }) {
  const pids = namespace.ip(`netns pids ${namespace.name}`).split('\n').filter(Boolean);
  const isWatchdog = (pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'latin1').startsWith('xdpchain-watchdog');
    } catch {
      return false;
    }
  };
  return pids.filter(isWatchdog).map(Number);
}

async function guardedLink(context) {
  const link = configuredLink(context);
  context.onTestFinished(async () => {
    for (const pid of await watchdogs(link)) process.kill(pid, 'SIGKILL');
  });
  return link;
}

test('a list that cuts a TCP connection is undone, though the terminal and the old files are gone', async (context) => {
  const link = await guardedLink(context);
  const own = join(link.rig.directory, 'own.o');
  copyFileSync(passObject(), own);
  link.save('drop.txt', '192.0.2.1\n');
  link.configure([firewall({ blocklists: ['drop.txt'] }), { object: own }]);
  await link.apply();
  const [before, pins] = [await link.status(), link.pins()];

  const server = await link.namespace.listen(link.host.ipv4, 22);
  server.on('connection', (socket) => socket.pipe(socket));
  const session = await link.peer.namespace.connect(link.host.ipv4, 22);
  const echo = (text) => session.write(text) && once(session.resume(), 'data').then(String);
  expect(await echo('before')).toBe('before');

  link.save('drop.txt', `${link.peer.ipv4}\n`);
  link.configure([firewall({ blocklists: ['drop.txt'] })]);
  rmSync(own);
  // The shell leads a session of its own, and hangs up on all of it as a closing terminal does.
  const script = '"$0" apply "$1" --confirm-within 3 && kill -HUP 0';
  const { stdout } = await link.namespace.run('setsid', ['--wait', 'sh', '-c', script, COMMAND, link.path]);
  expect(stdout).toContain('Run "xdpchain confirm" within 3 s');

  const answer = echo('after');
  expect(await Promise.race([answer, sleep(500, 'cut')])).toBe('cut');
  expect(await answer).toBe('after');
  expect(await link.status()).toEqual(before);
  await expect.poll(() => watchdogs(link)).toEqual([]);
  expect(link.pins().sort()).toEqual(pins.sort());
  await expect(link.json('confirm')).rejects.toThrow(/No change waits/);
});

test('confirm keeps the change, and no other is taken meanwhile', async (context) => {
  const link = await guardedLink(context);
  link.configure([object('first')]);
  await link.apply('--confirm-within', '600');
  const applied = link.attachedId();
  link.configure([object('second')]);
  await expect(link.apply()).rejects.toThrow(/waits for confirmation/);
  await expect(link.apply('--confirm-within', '5')).rejects.toThrow(/waits for confirmation/);
  await link.json('clean');

  expect(await link.json('confirm')).toEqual({ confirmed: true, interfaces: ['eth0'] });
  await expect.poll(() => watchdogs(link)).toEqual([]);
  expect(link.attachedId()).toBe(applied);
  expect(link.pins().join()).not.toContain('pending');
});

test('a revert loses no packet, and brings back called members, companions and counters', async (context) => {
  const link = await guardedLink(context);
  const filters = async () => (await link.namespace.run('tc', 'filter show dev eth0 egress'.split(' '))).stdout;
  link.configure([firewall({ allowReplies: true })], { counters: true });
  expect((await link.namespace.xdpchain(['apply', link.path], { env: { XDPCHAIN_NO_INLINE: '1' } })).code).toBe(0);
  const before = [await link.status(), await filters()];
  expect(before).toMatchObject([{ programs: [{ placement: 'call' }] }, expect.stringContaining('bpf')]);

  const traffic = await startTraffic(link);
  link.configure([firewall(), object('added')], { counters: false });
  await link.apply('--confirm-within', '600');
  expect(await filters()).toBe('');
  await link.json('confirm', '--revert');
  await traffic.verify();
  expect([await link.status(), await filters()]).toEqual(before);
});

test.for([
  ['no chain', [], [object('new')], {}],
  ['a chain that was taken off', [object('old')], [], {}],
  ['the earlier mode', [object('old')], [object('old')], { mode: 'skb' }],
])('a watchdog that is told to end restores %s at once', async ([, earlier, later, settings], context) => {
  const link = await guardedLink(context);
  link.configure(earlier);
  await link.apply();
  const before = [await link.status(), link.pins().sort()];
  link.configure(later, settings);
  await link.apply('--confirm-within', '600');
  expect(await link.status()).not.toEqual(before[0]);

  process.kill((await watchdogs(link))[0], 'SIGTERM');
  await expect.poll(() => watchdogs(link)).toEqual([]);
  expect([await link.status(), link.pins().sort()]).toEqual(before);
});

test('a failed apply leaves nothing to confirm, and clean removes what a killed watchdog left', async (context) => {
  const link = await guardedLink(context);
  link.configure([object('bad', { constants: { nonesuch: 1 } })]);
  await expect(link.apply('--confirm-within', '600')).rejects.toThrow(/nonesuch/);
  expect(link.pins()).toEqual([]);
  await expect.poll(() => watchdogs(link)).toEqual([]);

  link.configure([]);
  await link.apply('--confirm-within', '600');
  process.kill((await watchdogs(link))[0], 'SIGKILL');
  await expect.poll(() => watchdogs(link)).toEqual([]);
  await link.json('clean');
  expect(link.pins()).toEqual([]);
  expect((await link.namespace.xdpchain(['apply', link.path, '--confirm-within', '0'])).code).toBe(2);
});
