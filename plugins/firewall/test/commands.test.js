import { gzipSync } from 'node:zlib';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';

function commandsOn({ namespace, name }) {
  const run = (verb, args = [], options = {}) => namespace.xdpchain(['firewall', verb, name, ...args], options);
  const json = async (verb, args = [], options = {}) => {
    const { code, stdout, stderr } = await run(verb, [...args, '--json'], options);
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    return JSON.parse(stdout);
  };
  return { run, json };
}

test('load, block and unblock, with no process left running', async (context) => {
  const { host, peer } = createRig(context).link();
  const { run, json } = commandsOn(host);
  const reaches = async (wait) => (await peer.namespace.run('ping', ['-c1', `-W${wait}`, host.ipv4])).code === 0;
  expect(await host.namespace.xdpchain(['load', host.name, 'firewall'])).toMatchObject({ code: 0 });
  expect(await run('block', [peer.ipv4])).toMatchObject({ code: 0, stdout: `Blocked ${peer.ipv4}.\n` });
  expect(await reaches(0.3)).toBe(false);
  expect((await run('stats')).stdout).toMatch(/blocked entries +0 +0 +1 +98\n/);
  await json('unblock', [peer.ipv4]);
  expect(await reaches(10)).toBe(true);
  await json('block', [peer.ipv4, '--ttl', '0.5']);
  await expect.poll(() => reaches(0.1)).toBe(true);

  expect(await run('block', ['192.0.2.300'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('192.0.2.300'),
  });
  expect(await run('block', ['192.0.2.3', '--ttl', '0'])).toMatchObject({ code: 2 });
  expect(await run('unblock', ['192.0.2.3'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('not blocked'),
  });
});

test('what commands add survives apply, and apply notices a changed list', async (context) => {
  const rig = createRig(context);
  const { host } = rig.link();
  const { run, json } = commandsOn(host);
  const programs = [{ plugin: 'firewall', options: { blocklists: ['drop.txt'] } }];
  const config = rig.file('chain.json', JSON.stringify({ version: 1, interfaces: { [host.name]: { programs } } }));
  const apply = async () => expect(await host.namespace.xdpchain(['apply', config])).toMatchObject({ code: 0 });
  rig.file('drop.txt', '203.0.113.1');
  await apply();

  rig.file('drop.txt', '203.0.113.2');
  await json('allow', ['10.0.0.1']);
  expect(await json('import', ['-', '--name', 'feed'], { input: gzipSync('10.0.0.0/8\n::1') })).toMatchObject({
    entries: 2,
  });
  await json('add-rule', ['drop', '--proto', 'tcp', '--dport', '80,8000-8100', '--tcp-flags', 'syn,!ack']);
  const bad = await run('import', [rig.file('bad.txt', '10.0.0.1\noops'), '--name', 'feed']);
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringContaining('line 2') });
  await apply();

  expect((await run('list')).stdout.split('\n').filter(Boolean)).toEqual([
    '# allowed entries',
    '10.0.0.1           # 0 packets',
    '# block list drop.txt (configured): 1 prefix',
    '203.0.113.2',
    '# block list feed (imported): 2 prefixes',
    '10.0.0.0/8',
    '::1',
    '# rules',
    '1. drop proto=tcp dport=80,8000-8100 tcpFlags=syn+!ack # added by command',
    '# default: pass, fragments: pass, malformed: drop, allowReplies: false',
  ]);
});

test('import takes an allow list, and skips bad lines when told to', async (context) => {
  const rig = createRig(context);
  const { host } = rig.link();
  await host.namespace.xdpchain(['load', host.name, 'firewall']);
  const { stdout } = await commandsOn(host).run('import', [
    rig.file('office.txt', '10.0.0.1\noops\n'),
    '--allow',
    '--skip-invalid',
    '--json',
  ]);
  expect(JSON.parse(stdout)).toMatchObject({ name: 'office.txt', action: 'allow', entries: 1, skippedLines: [2] });
});

test('block warns of what stays allowed, and a type that lost its 0x is refused', async (context) => {
  const { host } = createRig(context).link();
  const { run, json } = commandsOn(host);
  await host.namespace.xdpchain(['load', host.name, 'firewall']);
  await json('allow', ['192.0.2.0/25']);
  await json('import', ['-', '--allow', '--name', 'office'], { input: '198.51.100.0/24' });
  const { code, stderr } = await run('block', ['192.0.2.7', '192.0.2.200', '198.51.100.7']);
  expect([code, stderr.match(/\S+ still passes.*/g)]).toEqual([
    0,
    [
      '192.0.2.7 still passes: it is allowed by the entry 192.0.2.0/25.',
      '198.51.100.7 still passes: it is allowed by the list "office".',
    ],
  ]);
  for (const type of ['0800', '8847']) {
    const refusal = { code: 2, stderr: expect.stringContaining('write the 0x') };
    expect(await run('add-rule', ['drop', '--ethertype', type])).toMatchObject(refusal);
  }
  expect(await json('add-rule', ['drop', '--ethertype', '0x8847'])).toEqual({ number: 1 });
});
