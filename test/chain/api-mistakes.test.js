// What an embedder gets for the slips that JavaScript lets through.
import { openChain, openSandbox, readStatus } from '@xdpchain/core';
import { makeFlows } from '@xdpchain/plugin-bench';
import { buildFrame, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { constant } from '../support/programs.js';
import { attached } from '../support/witness.js';

const object = constant('XDP_PASS');

async function setUp(context) {
  const { host } = createRig(context).link();
  const open = async (more) => {
    const chain = await openChain('eth0', { ...host.namespace.chainOptions, services: false, ...more });
    context.onTestFinished(() => chain.close());
    return chain;
  };
  const chain = await open();
  return { host, open, chain, firewall: await chain.use('firewall') };
}

test('a misspelt key or a value of the wrong type is refused by name, and changes nothing', async (context) => {
  const { host, open, chain, firewall } = await setUp(context);
  const [balancer, logger] = [await chain.use('balancer'), await chain.use('logger')];
  const [running, listing] = [attached(host), firewall.list()];
  const list = Buffer.from('192.0.2.7');
  for (const [call, advice] of [
    [() => openChain(), "an interface's name"],
    [() => open({ temporay: true }), 'unknown key "temporay"'],
    [() => openSandbox({ namespace: 'other' }), 'unknown key "namespace"'],
    [() => readStatus('eth0'), 'expected an object'],
    [() => chain.change(), 'expected an object'],
    [() => chain.change({ remove: 'all', dryrun: true }), 'force, dryRun'],
    [() => chain.change({ remove: 'firewall' }), 'an array of names'],
    [() => chain.change({ add: { object } }), 'add must be of type array'],
    [() => chain.change({ add: [{ object, options: {} }] }), 'unknown key "options"'],
    [() => chain.change({ exactly: [null] }), 'either "object" or "plugin"'],
    [() => chain.load(object, { prio: 5 }), 'unknown key "prio"'],
    [() => chain.load(object, { priority: '5' }), 'of type number, not string'],
    [() => chain.use('firewall', {}, { replace: true, constants: {} }), 'unknown key "constants"'],
    [() => chain.watch(), 'takes a function'],
    [() => firewall.block('192.0.2.7', 600), 'any of ttl'],
    [() => firewall.block('192.0.2.7', '192.0.2.8'), 'got string'],
    [() => firewall.import(list, { action: 'allow' }), 'unknown key "action"'],
    [() => firewall.import(list, { allow: 'false' }), 'of type boolean'],
    [() => firewall.addRule({ action: 'drop' }, { position: 1 }), 'unknown key "position"'],
    [() => firewall.list('feed'), 'any of name'],
    [() => balancer.add({ vip: '192.0.2.80', port: 80, backends: ['203.0.113.1'] }), '{ address, port }'],
    [() => logger.events({ limit: 1 }), 'unknown key "limit"'],
    [() => makeFlows({ dport: 53 }), 'unknown key "dport"'],
    [() => buildFrame({ dstPort: 53 }), 'unknown key "dstPort"'],
  ]) {
    const refusal = { code: 'USAGE', message: expect.stringContaining(advice) };
    await expect(Promise.resolve().then(call), String(call)).rejects.toMatchObject(refusal);
  }
  expect([attached(host), firewall.list()]).toEqual([running, listing]);
});

test('a temporary handle does not take a lasting member with it', async (context) => {
  const { host, open } = await setUp(context);
  const [running, visitor] = [attached(host), await open({ temporary: true })];
  await expect(visitor.use('firewall', {}, { replace: true })).rejects.toMatchObject({ code: 'MEMBER_EXISTS' });
  expect(attached(host)).toEqual(running);
  await (await visitor.plugin('firewall')).addRule({ action: 'drop', dport: 23 });
  await visitor.close();
  expect(readStatus({ ...host.namespace.chainOptions, interface: 'eth0' })[0].programs).toMatchObject([
    { name: 'firewall', temporary: false },
  ]);
});
