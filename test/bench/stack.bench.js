// The firewall, the balancer and the logger in one chain, against the sum of each alone on the same frames.
import { openSandbox } from '@xdpchain/core';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import { ipv4, mixedRules, seeded } from '../../plugins/firewall/test/support.js';
import { report } from '../support/bench.js';

const VIP = '198.19.0.1';
const PORT = 443;
const random = seeded(1);
// Outside the range that the flows come from, and the rules pass, so every frame meets every member.
const blocked = Array.from({ length: 100_000 }, () => ipv4(2 ** 24 + random(2 ** 31)));
const backends = Array.from({ length: 16 }, (_, index) => ({ address: `203.0.113.${index + 1}` }));
const service = { vip: VIP, port: PORT, proto: 'udp', source: '192.0.2.1', nextHop: '02:00:00:00:00:fe', backends };

const MEMBERS = {
  async firewall(sandbox) {
    const api = await sandbox.use('firewall', { rules: mixedRules(100).map((rule) => ({ ...rule, action: 'pass' })) });
    await api.import(Buffer.from(blocked.join('\n')));
  },
  balancer: (sandbox) => sandbox.use('balancer', { services: [service] }),
  logger: (sandbox) => sandbox.use('logger', { verdicts: ['drop'] }),
};

const sandboxes = [];
async function programOf(names) {
  const sandbox = await openSandbox();
  sandboxes.push(sandbox);
  for (const name of names) await MEMBERS[name](sandbox);
  return sandbox.openProgram();
}

const names = Object.keys(MEMBERS);
const programs = { stack: await programOf(names) };
for (const name of names) programs[name] = await programOf([name]);

for (const [traffic, port, verdict] of [
  ['balanced', PORT, 'XDP_TX'],
  ['passed', PORT + 1, 'XDP_PASS'],
]) {
  const { subjects } = await timePrograms(programs, { frames: makeFlows({ flows: 1024, port }) });
  if (subjects.stack.verdicts[verdict] !== subjects.stack.packets) throw new Error(`Not every frame was ${traffic}`);
  const ns = (name) => subjects[name].nanoseconds.value;
  const parts = names.map((name) => `${name} ${ns(name).toFixed(1)}`).join(' + ');
  const sum = names.reduce((total, name) => total + ns(name), 0);
  report(`The whole stack against its members alone, ${traffic} packets, time`, ns('stack') / sum, {
    detail: `${ns('stack').toFixed(1)} ns against ${parts} ns`,
  });
}
for (const sandbox of sandboxes) await sandbox.close();
