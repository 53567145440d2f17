// The keys and types of what commands print with --json. A release may add to this snapshot, and do nothing else to it.
import { fileURLToPath } from 'node:url';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { portFilter } from '../support/programs.js';

/** Adds `path: type` for each leaf. An array's items share a path. */
function collect(value, path, leaves) {
  if (Array.isArray(value) && value.length > 0) for (const item of value) collect(item, `${path}[]`, leaves);
  else if (Array.isArray(value)) leaves.add(`${path}: array`);
  else if (value === null || typeof value !== 'object')
    leaves.add(`${path}: ${value === null ? 'null' : typeof value}`);
  else for (const [key, item] of Object.entries(value)) collect(item, `${path}.${key}`, leaves);
  return leaves;
}

const CONFIGURATION = `
interfaces:
  eth0:
    counters: true
    programs:
      - { plugin: firewall, options: { rules: [{ action: drop, dport: 23, name: telnet }] } }
      - { plugin: logger, options: { verdicts: [drop] } }
      - plugin: balancer
        options: { services: [{ vip: 192.0.2.80, port: 53, proto: udp, backends: [{ address: 10.77.0.2 }] }] }
`;

test('commands print the JSON that their snapshot describes', { timeout: 120_000 }, async (context) => {
  const rig = createRig(context);
  const { host, peer } = rig.link();
  const sections = [];
  const record = async (line, { namespace } = host) => {
    const args = line.split(' ').map((word) => (word === 'OBJECT' ? portFilter() : word));
    const { code, stdout, stderr } = await namespace.xdpchain([...args, '--json'], { cwd: rig.directory });
    const printed = (stdout || stderr)
      .split('\n')
      .filter(Boolean)
      .map((text) => JSON.parse(text));
    const leaves = printed.reduce((all, value) => collect(value, '', all), new Set());
    sections.push([`$ xdpchain ${line} (exit ${code})`, ...[...leaves].sort()].join('\n'));
  };
  rig.file('chain.yaml', CONFIGURATION);
  rig.file('bad.txt', '203.0.113.0/24\n');

  await record('apply chain.yaml --confirm-within 600');
  await record('confirm');
  await record('bench send eth0 --count 3 --flows 1 --dport 23 --method af-packet --dst 10.77.0.1', peer);
  for (const line of [
    'logger capture eth0 -w drops.pcapng -c 1',
    'logger tail eth0 -c 1',
    'replay drops.pcapng --config chain.yaml',
    'replay drops.pcapng --config chain.yaml --summary',
    'load eth0 OBJECT',
    'status eth0',
    'stats eth0',
    'inspect OBJECT',
    'plugins',
    'map list eth0 port_filter',
    'map set eth0 port_filter drops 0 7',
    'map get eth0 port_filter drops 0',
    'map dump eth0 port_filter drops',
    'firewall block eth0 192.0.2.7 192.0.2.8 --ttl 600',
    'firewall unblock eth0 192.0.2.8',
    'firewall import eth0 bad.txt',
    'firewall add-rule eth0 drop --dport 69',
    'firewall list eth0',
    'firewall stats eth0',
    'firewall remove-rule eth0 1',
    'firewall remove-list eth0 bad.txt',
    'balancer drain eth0 192.0.2.80:53/udp 10.77.0.2',
    'balancer status eth0',
    'bench run OBJECT --rounds 3 --name subject',
    'unload eth0 --name missing',
    'unload eth0 --all',
    'clean',
  ]) {
    await record(line);
  }
  await expect(`${sections.join('\n\n')}\n`).toMatchFileSnapshot(
    fileURLToPath(new URL('api/json.txt', import.meta.url)),
  );
});
