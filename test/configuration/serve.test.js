import { spawnSync } from 'node:child_process';
import { readFileSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { needsFile } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { configuredLink, firewall, metric, object, request, startServe, UNRULY_PLUGIN } from '../support/configured.js';
import { portProber, startTraffic } from '../support/numbered-traffic.js';

const SUCCESSES = 'reloads_total{result="success"}';
const FAILURES = 'reloads_total{result="failure"}';
const DROPS = 'member_packets_total{member="firewall",verdict="XDP_DROP",interface="eth0"}';

test('reloads on a rename, a changed list and SIGHUP, and keeps its chain through a bad file', async (context) => {
  const link = configuredLink(context);
  const passes = await portProber(link, 9);
  const count = (series) => expect.poll(() => metric(link.namespace, series));
  link.configure([firewall()]);
  const serve = await startServe(link);

  link.configure([firewall({ blocklists: ['drop.txt'] })]);
  await count(FAILURES).toBe(1);
  link.save('drop.txt', `${link.peer.ipv4}\n`);
  await count(SUCCESSES).toBe(2);
  expect(await passes()).toBe(false);
  link.rig.file('drop.txt', '192.0.2.1\n');
  await count(SUCCESSES).toBe(3);
  expect(await passes()).toBe(true);

  const running = link.attachedId();
  serve.child.kill('SIGHUP');
  await count(SUCCESSES).toBe(4);
  link.save('xdpchain.yaml', 'interfaces:\n  eth0:\n    progrmas: []\n');
  await serve.waitFor('xdpchain.yaml:3:5: interfaces.eth0.progrmas: unknown key');
  await count('last_reload_successful').toBe(0);
  expect((await request(link.namespace, '/readyz')).status).toBe(200);

  expect(await serve.stop()).toMatchObject({ code: 0, stdout: expect.stringContaining('Reloads: 3, failed: 2') });
  expect(link.attachedId()).toBe(running);
});

test("follows a ConfigMap's swapped symlink", async (context) => {
  const link = configuredLink(context);
  const inFolder = (name) => join(link.rig.directory, name);
  const publish = (version) => {
    link.rig.file(
      `..${version}/xdpchain.yaml`,
      JSON.stringify({ interfaces: { eth0: { programs: [object(version)] } } }),
    );
    symlinkSync(`..${version}`, inFolder('..data_tmp'));
    renameSync(inFolder('..data_tmp'), inFolder('..data'));
  };
  publish('one');
  symlinkSync('..data/xdpchain.yaml', link.path);
  const serve = await startServe(link, { flags: [] });
  expect((await link.namespace.run('ss', ['-Hltn'])).stdout).toBe('');
  for (const version of ['two', 'six']) {
    publish(version);
    await serve.waitFor(`add ${version}`);
  }
  expect((await link.status()).programs).toMatchObject([{ name: 'six' }]);
});

test('stopping and starting again disturbs no packet and loses no count', async (context) => {
  const link = configuredLink(context);
  link.configure([firewall()]);
  const first = await startServe(link);
  const running = link.attachedId();
  const traffic = await startTraffic(link);
  await first.stop('SIGINT');
  await startServe(link);
  const sent = await traffic.verify();
  expect([await metric(link.namespace, DROPS), link.attachedId()]).toEqual([sent, running]);
});

test("puts back a member that is unloaded, and lets a plugin's command stand", async (context) => {
  const link = configuredLink(context);
  const passes = await portProber(link, 9);
  link.configure([firewall(), object('extra')]);
  const serve = await startServe(link);
  await link.namespace.xdpchain(['firewall', 'block', 'eth0', link.peer.ipv4]);
  await link.namespace.xdpchain(['unload', 'eth0', '--name', 'extra']);
  await serve.waitFor('put back');
  expect((await link.status()).programs).toMatchObject([{ name: 'firewall' }, { name: 'extra' }]);
  expect([await passes(), await metric(link.namespace, 'repairs_total')]).toEqual([false, 1]);
});

test('serves read-only routes on loopback, and is unready while an interface is missing', async (context) => {
  const link = configuredLink(context);
  const journal = link.rig.file('journal', '');
  link.write({
    eth0: { programs: [{ plugin: UNRULY_PLUGIN, options: { journal } }] },
    eth1: { programs: [object('late')] },
  });
  await startServe(link);
  const status = async (route, method) => (await request(link.namespace, route, method)).status;
  await expect.poll(() => readFileSync(journal, 'utf8')).toBe('started\n');
  expect([await status('/healthz'), await status('/metrics', 'POST'), await status('/other')]).toEqual([200, 405, 404]);
  await expect(link.peer.namespace.connect(link.host.ipv4, 9100)).rejects.toThrow('ECONNREFUSED');
  expect(await request(link.namespace, '/readyz')).toEqual({ status: 503, body: 'eth1: no such interface\n' });
  expect(await metric(link.namespace, 'chain_up{interface="eth1"}')).toBe(0);

  link.rig.link({ host: link.namespace });
  await expect.poll(() => status('/readyz')).toBe(200);
  expect(link.attachedId('eth1')).not.toBe(null);
});

test('promtool accepts the metrics of every plugin', async (context) => {
  const found = spawnSync('sh', ['-c', 'command -v promtool'], { encoding: 'utf8' }).stdout.trim();
  const promtool = needsFile(context, found, "promtool, of Debian's prometheus package");
  const link = configuredLink(context);
  const service = { vip: '192.0.2.80', port: 443, proto: 'tcp', mode: 'l2', backends: [{ address: link.peer.ipv4 }] };
  link.configure([
    firewall(),
    { plugin: 'balancer', options: { services: [service] } },
    { plugin: 'logger', options: { collect: 'protocols' } },
    { plugin: UNRULY_PLUGIN, options: { label: 'a"} 1\nxdpchain_forged{\\' } },
    object('twin'),
    { object: object().object },
    { object: object().object },
  ]);
  await startServe(link);
  await (await startTraffic(link)).verify();
  const { body } = await request(link.namespace, '/metrics');
  const { status, stdout, stderr } = spawnSync(promtool, ['check', 'metrics'], { input: body, encoding: 'utf8' });
  expect([status, stdout + stderr]).toEqual([0, '']);
  for (const plugin of ['firewall', 'balancer', 'logger', 'unruly']) expect(body).toContain(`\nxdpchain_${plugin}_`);
  expect(body).not.toMatch(/^(?!xdpchain_|#|$)|^xdpchain_forged/m);
  expect(body).toMatch(/member="tally#\d+"/);
});

test('refuses to start on a bad file, a bad address or a port that is taken', async (context) => {
  const link = configuredLink(context);
  const start = (...flags) => link.namespace.xdpchain(['serve', link.path, ...flags]);
  expect(await start()).toMatchObject({ code: 1, stderr: expect.stringContaining('no such file') });
  link.configure([object('one')]);
  expect((await start('--metrics', '::1:70000')).code).toBe(2);
  await link.namespace.listen('127.0.0.1', 9100);
  expect(await start('--metrics', ':9100')).toMatchObject({ code: 1, stderr: expect.stringContaining('in use') });
  expect(link.attachedId()).toBe(null);
});

test('keeps a drain through list updates and a kill, ends it on SIGHUP, and undoes options from elsewhere', async (context) => {
  const link = configuredLink(context);
  const xdpchain = (line) => link.namespace.xdpchain(line.split(' '));
  const backends = [{ address: '203.0.113.1' }, { address: '203.0.113.2' }];
  const services = [{ vip: '192.0.2.80', port: 53, proto: 'udp', nextHop: link.peer.mac, backends }];
  const drained = async () => {
    const { services, flows } = await link.json('balancer', 'status', 'eth0');
    return [services[0].backends[0].draining, flows.active];
  };
  link.save('drop.txt', '198.51.100.1\n');
  link.configure([firewall({ blocklists: ['drop.txt'] }), { plugin: 'balancer', options: { services } }]);
  const first = await startServe(link);
  link.peer.namespace.ip(`route add 192.0.2.80 via ${link.host.ipv4}`);
  (await link.peer.namespace.udp(link.peer.ipv4)).send('hello', 53, '192.0.2.80');
  await xdpchain('balancer drain eth0 192.0.2.80:53/udp 203.0.113.1');
  link.save('drop.txt', '198.51.100.2\n');
  await first.waitFor('replace firewall)');
  await first.stop('SIGKILL');
  const serve = await startServe(link);
  expect(await drained()).toEqual([true, 1]);
  serve.child.kill('SIGHUP');
  await serve.waitFor('replace balancer');
  expect(await drained()).toEqual([false, 1]);

  expect((await xdpchain('load eth0 firewall --replace --set default=drop')).stderr).toContain('xdpchain serve');
  await serve.waitFor('put back');
  expect((await link.json('firewall', 'list', 'eth0')).default).toBe('pass');
  for (const line of serve.stderr.trim().split('\n')) expect(JSON.parse(line)).toHaveProperty('msg');
});

test('refuses a second serve and a change that waits for confirmation', async (context) => {
  const link = configuredLink(context);
  link.configure([object('first')]);
  const serve = await startServe(link, { flags: [] });
  const before = link.attachedId();
  const other = link.rig.file('other.json', JSON.stringify({ interfaces: { eth0: { programs: [object('second')] } } }));
  for (const args of [
    ['serve', other],
    ['apply', other, '--confirm-within', '60'],
  ]) {
    expect(await link.namespace.xdpchain(args)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('INTERFACE_SERVED'),
    });
  }
  expect(link.attachedId()).toBe(before);
  await serve.stop();
  expect(link.pins().filter((pin) => pin.includes('served'))).toEqual([]);
});
