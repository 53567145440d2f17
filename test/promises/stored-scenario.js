/** What each stored chain holds. Only add to it, and only what the test can do without in older files. */
import { readFileSync } from 'node:fs';
import { onCpu } from '@xdpchain/core/bpf';
import { buildFrame } from '@xdpchain/testing';
import { portFilter } from '../support/programs.js';

const SERVICE = { vip: '192.0.2.80', port: 53, proto: 'udp' };

export const FRAMES = {
  entry: buildFrame({ src: '198.51.100.7' }),
  listed: buildFrame({ src: '203.0.113.77' }),
  listed6: buildFrame({ src: '2001:db8:bad::1' }),
  rule: buildFrame({ dport: 23 }),
  addedRule: buildFrame({ dport: 69 }),
  object: buildFrame({ dport: 7777 }),
  other: buildFrame({ dport: 80 }),
};

/** Sends 30 flows through the chain's program, and gives the last byte of each one's backend. */
export const placeFlows = (program) =>
  Array.from({ length: 30 }, (_, flow) =>
    buildFrame({ dst: SERVICE.vip, sport: 40_000 + flow, dport: SERVICE.port }),
  ).map((frame) => program.testRun(frame).frame[33]);

export async function buildStoredChain(chain, { peer }) {
  const firewall = await chain.use('firewall', {
    rules: [{ action: 'drop', dport: 23, name: 'telnet' }],
    allowReplies: true,
  });
  await firewall.block('198.51.100.7');
  await firewall.import(Buffer.from('203.0.113.0/24\n2001:db8:bad::/48\n192.0.2.99\n'), { name: 'bad' });
  await firewall.addRule({ action: 'drop', dport: 69 });
  const backends = [1, 2, 3].map((last) => ({ address: `192.0.2.${last}` }));
  await chain.use('balancer', { services: [{ ...SERVICE, nextHop: peer.mac, backends }] });
  await chain.use('logger', { verdicts: ['drop'], ringSize: 65536 });
  await chain.use('bench', { mode: 'pass' });
  await chain.load(readFileSync(portFilter()), { priority: 20, constants: { port: 7777 } });
  await chain.change({ counters: true });
  const program = chain.openProgram();
  const placed = onCpu(0, () => {
    for (const frame of Object.values(FRAMES)) program.testRun(frame);
    return placeFlows(program);
  });
  program.close();
  return { placed };
}
