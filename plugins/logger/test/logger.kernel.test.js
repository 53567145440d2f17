import { openChain } from '@xdpchain/core';
import logger from '@xdpchain/plugin-logger';
import { buildFrame, createRig, needs } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { addMember, createLink, drain, guardedSandbox, senderAt } from './support.js';

const dns = buildFrame({ dport: 53 });

test('the verifier takes every feature, and events carry the verdict', async (context) => {
  const sandbox = await guardedSandbox(context);
  const filter = 'ip6 protochain 6 or (udp port 53 and ether[len - 1] / ip[8] = 1)';
  const log = await sandbox.use(logger, {
    filter,
    at: 'both',
    verdicts: ['drop'],
    members: ['guard'],
    sample: 2,
    rate: 100,
    ringSize: '64k',
  });
  const large = buildFrame({ dport: 53, payload: Buffer.alloc(9000, 64) });
  expect([buildFrame({ dport: 53, payload: 1 }), large].map((frame) => sandbox.run(frame).verdict)).toEqual([
    'XDP_DROP',
    'XDP_DROP',
  ]);
  const { events } = await drain(log);
  expect(events).toMatchObject([{ verdict: 'XDP_DROP', by: 'guard', length: large.length }]);
  expect([events[0].entry.data.equals(large), events[0].exit.data.equals(large)]).toEqual([true, true]);
});

test('protocols and pairs count on a link', async (context) => {
  const { chain, send, host } = await createLink(context);
  const protocols = await chain.use(logger, { collect: 'protocols' }, { name: 'protocols' });
  const temporary = await openChain(host.name, { ...host.namespace.chainOptions, temporary: true });
  context.onTestFinished(() => temporary.close());
  const pairs = await temporary.use(logger, { collect: 'pairs', maxPairs: 1024 }, { name: 'pairs' });
  send(dns, 2);
  senderAt(context, host)(buildFrame({ src: '192.0.2.1', dst: '192.0.2.2' }));
  await expect.poll(() => protocols.protocols()).toEqual([{ proto: 'udp', number: 17, packets: 2, bytes: 84 }]);
  expect(pairs.pairs()).toEqual([
    { local: '192.0.2.1', remote: '192.0.2.2', received: { packets: 2, bytes: 84 }, sent: { packets: 1, bytes: 42 } },
  ]);
});

test("a bond's packets are labelled with their port, and an unrelated link's stay apart", async (context) => {
  await needs(context, 'bond');
  const rig = createRig(context);
  const host = rig.namespace();
  const links = [0, 1, 2].map(() => rig.link({ host, addresses: false }));
  host.ip('link add bond0 type bond mode balance-xor');
  for (const port of ['eth0', 'eth1']) {
    host.ip(`link set ${port} down`);
    host.ip(`link set ${port} master bond0`);
  }
  host.ip('link set bond0 up');
  const logs = [];
  for (const name of ['bond0', 'eth2']) {
    const chain = await openChain(name, { ...host.chainOptions, temporary: true });
    context.onTestFinished(() => chain.close());
    logs.push(await chain.use(logger, { filter: 'udp', ringSize: '64k' }));
  }
  for (const [dport, { peer }] of links.entries()) senderAt(context, peer)(buildFrame({ dport }));
  await expect.poll(() => logs.map((log) => log.counts().matched)).toEqual([2, 1]);
  const seen = async (log) => (await drain(log)).events.map((event) => `${event.interface} ${event.dport}`).sort();
  expect([await seen(logs[0]), await seen(logs[1])]).toEqual([['eth0 0', 'eth1 1'], ['eth2 2']]);
});

test('on the libxdp engine packets are logged without verdicts, and the command says so', async (context) => {
  await needs(context, 'freplace');
  const { host, send, start } = await createLink(context, { guarded: false });
  const chain = await openChain(host.name, { ...host.namespace.chainOptions, engine: 'libxdp' });
  context.onTestFinished(() => chain.close());
  await addMember(chain, 'guard');
  const tail = await start('tail', '-c', '1', '--ring-size', '64k', '--at', 'entry', 'udp');
  send(dns);
  const { stdout, stderr } = await tail.done;
  expect(stdout).toContain('192.0.2.1:53 udp length 42 verdict unknown');
  expect(stderr).toContain("libxdp engine doesn't tell");
});
