import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { ROOT } from '../support/npm.js';

const object = (body) => compileBpf(`#include <xdpchain/packet.h>\nSEC("xdp") int sample(void *ctx) { ${body} }`);

function setUp(context) {
  const rig = createRig(context);
  const link = rig.link();
  return { rig, link, namespace: link.host.namespace, xdpchain: (...args) => link.host.namespace.xdpchain(args) };
}

function installPlugin(rig, core, body) {
  const manifest = {
    name: 'xdpchain-plugin-sample',
    version: '3.0.0',
    type: 'module',
    xdpchain: { name: 'sample', core },
  };
  rig.file('sample/package.json', JSON.stringify(manifest));
  const options = '{ safeParse: () => ({ success: true, data: {} }) }';
  const where = `package: new URL('package.json', import.meta.url), object: ${JSON.stringify(object(body))}`;
  rig.file('sample/index.js', `console.log('imported'); export default { ${where}, options: ${options} };`);
  return join(rig.directory, 'sample');
}

test('a plugin for a newer core is refused with both versions, before any of its code runs', async (context) => {
  const { rig, xdpchain } = setUp(context);
  const { version } = JSON.parse(readFileSync(join(ROOT, 'packages/core/package.json'), 'utf8'));
  const result = await xdpchain('load', 'eth0', installPlugin(rig, '^99.0.0', 'return XDP_PASS;'));
  expect(result).toEqual({ code: 1, stdout: '', stderr: expect.stringContaining(`^99.0.0, and this is ${version}`) });
});

test('a helper that the kernel lacks is named in a few lines, and the whole log comes on request', async (context) => {
  const { rig, xdpchain } = setUp(context);
  const plugin = installPlugin(rig, '*', 'return ((long (*)(void))9999)();');
  const brief = await xdpchain('load', 'eth0', plugin);
  expect(brief).toMatchObject({ code: 1, stderr: expect.stringMatching(/sample.*helper/s) });
  expect(brief.stderr.split('\n').length).toBeLessThan(9);
  expect((await xdpchain('load', 'eth0', plugin, '-v')).stderr).toMatch(/processed \d+ insns/);
});

test('missing capabilities are named in one line, and a good load prints no error', async (context) => {
  const { namespace, xdpchain } = setUp(context);
  const command = [process.execPath, join(ROOT, 'packages/cli/bin/xdpchain.js'), 'load', 'eth0', 'firewall'];
  const { code, stderr } = await namespace.run('setpriv', ['--bounding-set=-net_admin,-sys_admin,-bpf', ...command]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^[^\n]*CAP_NET_ADMIN and CAP_SYS_ADMIN[^\n]*\n$/)]);
  expect(await xdpchain('load', 'eth0', 'firewall')).toMatchObject({ code: 0, stderr: '' });
});
