import { spawnSync } from 'node:child_process';
import { readFileSync, renameSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { reachablePorts, requestIn, succeeded } from './support/installed.js';
import { ROOT } from './support/npm.js';

const COMMAND = join(ROOT, 'packages/cli/bin/xdpchain.js');
const read = (path) => readFileSync(join(ROOT, 'deploy', path), 'utf8');
const unit = read('systemd/xdpchain.service');
const configMap = parse(read('kubernetes/configmap.yaml'));
const pod = parse(read('kubernetes/daemonset.yaml')).spec.template.spec;
const [container] = pod.containers;
const CAPABILITIES = container.securityContext.capabilities.add;

/** A command line that runs as root with only these capabilities, and can't write to the root file system. */
function confined(capabilities, ...args) {
  const bounding = ['-all', ...capabilities.map((name) => `+${name.toLowerCase()}`)].join(',');
  const setpriv = ['setpriv', '--no-new-privs', '--inh-caps=-all', `--bounding-set=${bounding}`];
  const readOnly = ['--mount', 'sh', '-c', 'mount -o remount,bind,ro / && exec "$@"', 'sh'];
  return ['unshare', [...readOnly, ...setpriv, process.execPath, COMMAND, ...args]];
}

/** Writes a ConfigMap's files as the kubelet does: in a new folder, to which one link is then swapped. */
function project(rig, generation, files) {
  const volume = join(rig.directory, 'volume');
  for (const [name, text] of Object.entries(files)) {
    rig.file(`volume/..${generation}/${name}`, text);
    if (generation === 1) symlinkSync(`..data/${name}`, join(volume, name));
  }
  symlinkSync(`..${generation}`, join(volume, '..data_tmp'));
  renameSync(join(volume, '..data_tmp'), join(volume, '..data'));
  return volume;
}

test('systemd-analyze finds nothing wrong with the unit, and rates its exposure as OK', (context) => {
  const rig = createRig(context);
  const installed = rig.file('xdpchain.service', unit.replace('ExecStart=xdpchain', `ExecStart="${COMMAND}"`));
  const analyze = (...args) => spawnSync('systemd-analyze', [...args, installed], { encoding: 'utf8' });
  expect(analyze('verify', '--man=no')).toMatchObject({ status: 0, stdout: '', stderr: '' });
  const { status, stdout } = analyze('security', '--offline=true', '--threshold=49');
  expect(status, stdout).toBe(0);
});

test('the unit, the DaemonSet and the Containerfile agree', () => {
  expect(unit).toContain(`\nCapabilityBoundingSet=${CAPABILITIES.map((name) => `CAP_${name}`).join(' ')}\n`);
  expect(JSON.parse(/^CMD (.*)/m.exec(read('Containerfile'))[1])).toEqual(container.args.slice(0, 2));
  expect(container.volumeMounts.map(({ name }) => name)).toEqual(pod.volumes.map(({ name }) => name));
  expect(container.volumeMounts.map(({ mountPath }) => mountPath)).toEqual([
    dirname(container.args[1]),
    container.env[0].value,
  ]);
  expect(pod.volumes[0].configMap.name).toBe(configMap.metadata.name);
});

test("the DaemonSet's command serves the ConfigMap, answers its probes and follows an update", async (context) => {
  const rig = createRig(context);
  const { namespace } = rig.link().host;
  const volume = project(rig, 1, configMap.data);
  const args = container.args.map((word) => word.replace(container.volumeMounts[0].mountPath, volume));
  const serve = namespace.start(...confined(CAPABILITIES, ...args));
  await serve.waitFor('ready: serving eth0');
  for (const { httpGet } of [container.livenessProbe, container.readinessProbe]) {
    expect((await requestIn(namespace, httpGet.port, 'GET', httpGet.path)).statusCode).toBe(200);
  }
  project(rig, 2, { ...configMap.data, 'blocked.txt': '203.0.113.0/24\n192.0.2.7\n' });
  const lists = async () =>
    JSON.parse(succeeded(await namespace.xdpchain(['firewall', 'list', 'eth0', '--json']))).lists;
  await expect.poll(lists).toMatchObject([{ prefixes: ['192.0.2.7', '203.0.113.0/24'] }]);
  succeeded(await serve.stop());
});

async function setUpAllPlugins(context) {
  const rig = createRig(context);
  const link = rig.link();
  const { host, peer } = link;
  peer.namespace.ip('address add 192.0.2.80/32 dev lo');
  await peer.namespace.listen('192.0.2.80', 80);
  const health = { type: 'tcp', interval: 0.2, rise: 1, fall: 1 };
  const service = (port) => ({ vip: '192.0.2.80', port, mode: 'l2', health, backends: [{ address: peer.ipv4 }] });
  const programs = [
    { plugin: 'firewall', options: { allowReplies: true, rules: [{ action: 'drop', proto: 'udp', dport: 53 }] } },
    { plugin: 'balancer', options: { services: [service(80), service(81)] } },
    { plugin: 'logger' },
    { plugin: 'bench' },
  ];
  const file = rig.file('all.json', JSON.stringify({ version: 1, interfaces: { eth0: { counters: true, programs } } }));
  const states = async () => {
    const { services } = JSON.parse(succeeded(await host.namespace.xdpchain(['balancer', 'status', 'eth0', '--json'])));
    return services.map(({ backends }) => backends[0].health);
  };
  return { link, states, serve: (capabilities) => host.namespace.start(...confined(capabilities, 'serve', file)) };
}

test('those capabilities are enough for all four plugins, with companions and health probes', async (context) => {
  const { link, states, serve } = await setUpAllPlugins(context);
  const service = serve(CAPABILITIES);
  await service.waitFor('ready: serving eth0');
  expect(await reachablePorts(link, [53, 54])).toEqual([54]);
  await expect.poll(states).toEqual(['up', 'down']);
  const { code, stderr } = await service.stop();
  expect([code, stderr]).toEqual([0, expect.not.stringMatching(/EPERM|EACCES|EROFS/)]);
});

test.for(CAPABILITIES)('and not without %s', async (missing, context) => {
  const { serve } = await setUpAllPlugins(context);
  const service = serve(CAPABILITIES.filter((name) => name !== missing));
  await service.waitFor(missing === 'NET_RAW' ? /EPERM|NET_RAW/ : `lacks CAP_${missing}`);
  expect(service.stderr).toMatch(/EPERM|PERMISSION_DENIED/);
});
