import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ROOT } from './support/npm.js';

test('the demo blocks, balances, names who dropped what, measures, and cleans up', { timeout: 120_000 }, () => {
  const { status, stdout, stderr, pid } = spawnSync(process.execPath, ['scripts/lib/demo.js'], {
    cwd: ROOT,
    encoding: 'utf8',
  });
  expect(status, stderr).toBe(0);
  expect(stdout.match(/answered 10 clients, and heard 0 from/g)).toHaveLength(3);
  expect(stdout).toMatch(/10\.77\.0\.66:.* XDP_DROP by firewall\n.*:23 .* XDP_DROP by no_telnet\n/);
  expect(stdout).toMatch(/ns\/packet +: [1-9]/);
  const left = ['/run/netns', '/run/xdpchain-testing'].filter(existsSync).flatMap((folder) => readdirSync(folder));
  expect(left.filter((name) => name.startsWith(`xt${pid}-`))).toEqual([]);
});
