import { once } from 'node:events';
import { openChain } from '@xdpchain/core';
import firewall from '@xdpchain/plugin-firewall';
import { buildArp, createRig, needs } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { sandboxed } from './support.js';

test('every part of the program passes the verifier and decides', async (context) => {
  const blocklists = createRig(context).file('drop.txt', '10.0.0.1\n2001:db8:bad::1');
  const everyField = {
    ...{
      src: '10.0.0.0/8',
      dst: '192.0.2.1',
      proto: 'tcp',
      sport: 40_000,
      dport: 22,
      tcpFlags: 'syn',
      ethertype: 'ipv4',
    },
    ...{ vlan: 5, innerVlan: 6, srcMac: '02:00:00:00:00:02', dstMac: '02:00:00:00:00:01' },
  };
  const rules = [
    { action: 'pass', ...everyField },
    { action: 'limit', dport: 53, rate: 0.01, burst: 9, perSource: 0.01 },
  ];
  const { api, sandbox, verdict } = await sandboxed(context, {
    default: 'drop',
    allowReplies: true,
    blocklists,
    rules,
  });
  await api.block('10.0.0.2', { ttl: 3600 });
  const ssh = (src) => ({ src, proto: 'tcp', dport: 22, vlans: [5, 6] });
  const dns = (src) => ({ src, dport: 53, extensions: ['destination'] });
  const passed = [ssh('10.0.0.3'), dns('2001:db8::7'), buildArp({})];
  const dropped = [ssh('10.0.0.1'), ssh('10.0.0.2'), dns('2001:db8:bad::1'), dns('2001:db8::7'), {}];
  expect([...passed, ...dropped].map(verdict)).toEqual([...passed.map(() => 'pass'), ...dropped.map(() => 'drop')]);
  expect(sandbox.status().programs[0].placement).toBe('inline');
});

test('nftables sees the mark of a mark rule', async (context) => {
  await needs(context, 'metadata');
  const { host, peer } = createRig(context).link();
  const chain = await openChain(host.name, host.namespace.chainOptions);
  context.onTestFinished(() => chain.close());
  await chain.use(firewall, { rules: [{ action: 'mark', mark: 0x2a, sport: 2000 }] });
  const input = 'table inet t { chain c { type filter hook input priority 0; udp dport 53 meta mark != 0x2a drop; }; }';
  expect(await host.namespace.run('nft', [input])).toMatchObject({ code: 0 });

  const server = await host.namespace.udp(host.ipv4, 53);
  const [plain, marked] = [await peer.namespace.udp(peer.ipv4, 1000), await peer.namespace.udp(peer.ipv4, 2000)];
  plain.send('plain', 53, host.ipv4, () => marked.send('marked', 53, host.ipv4));
  expect(String((await once(server, 'message'))[0])).toBe('marked');
});
