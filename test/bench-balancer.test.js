import { openSandbox } from '@xdpchain/core';
import balancer from '@xdpchain/plugin-balancer';
import { makeFlows, timePrograms } from '@xdpchain/plugin-bench';
import { expect, test } from 'vitest';

test('every timed packet is encapsulated by the balancer, and not just the first', async (context) => {
  const sandbox = await openSandbox();
  context.onTestFinished(() => sandbox.close());
  const service = { vip: '192.0.2.80', port: 443, proto: 'tcp', mode: 'ipip', source: '192.0.2.1' };
  const handle = await sandbox.use(balancer, {
    services: [{ ...service, nextHop: '02:00:00:00:00:fe', backends: [{ address: '203.0.113.1' }] }],
  });
  const chain = sandbox.openProgram();
  context.onTestFinished(() => chain.close());
  const frames = makeFlows({ flows: 100, destination: service.vip, port: 443, protocol: 'tcp' });
  const { packets, verdicts } = (await timePrograms({ chain }, { frames, rounds: 1, repeat: 1000 })).subjects.chain;
  expect(packets).toBeGreaterThanOrEqual(1000);
  expect(verdicts).toEqual({ XDP_TX: packets });
  expect(handle.status().services[0].backends[0].packets).toBe(packets);
});
