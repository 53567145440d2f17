/** Using an installed xdpchain as its users do. */
import { once } from 'node:events';
import { request } from 'node:http';
import { expect } from 'vitest';

/** Runs `command` in the namespace from `/`, with no variable but the bpffs and a PATH. */
export function installedCommand(namespace, command, PATH) {
  const variables = [`PATH=${PATH}`, `LIBXDP_BPFFS=${namespace.chainOptions.bpffs}`];
  return (...args) => namespace.run('env', ['-i', ...variables, command, ...args], { cwd: '/' });
}

/** The result's stdout, once it is known to be a success. */
export function succeeded({ code, stdout, stderr }) {
  expect(code, stderr).toBe(0);
  return stdout;
}

/** Sends a datagram to each port, then to an open one, and returns the ports at which they arrived. */
export async function reachablePorts({ host, peer }, ports) {
  const servers = await Promise.all([...ports, 0].map((port) => host.namespace.udp(host.ipv4, port)));
  const client = await peer.namespace.udp(peer.ipv4);
  const last = servers.pop();
  const reached = [];
  for (const server of servers) server.on('message', () => reached.push(server.address().port));
  for (const port of [...ports, last.address().port]) client.send('probe', port, host.ipv4);
  await once(last, 'message');
  await new Promise((resolve) => setTimeout(resolve, 20));
  for (const socket of [...servers, last, client]) socket.close();
  return reached.sort((a, b) => a - b);
}

/** Loads the four official plugins, with a firewall rule against UDP port 53, and checks that it takes effect. */
export async function expectOfficialPluginsToWork(xdpchain, rig, link) {
  const firewall = { plugin: 'firewall', options: { rules: [{ action: 'drop', proto: 'udp', dport: 53 }] } };
  const programs = [firewall, { plugin: 'logger' }, { plugin: 'balancer' }, { plugin: 'bench' }];
  const configuration = rig.file('all.json', JSON.stringify({ version: 1, interfaces: { eth0: { programs } } }));
  succeeded(await xdpchain('apply', configuration));
  const [{ programs: members }] = JSON.parse(succeeded(await xdpchain('status', 'eth0', '--json'))).interfaces;
  expect(members.map(({ plugin }) => plugin.name).sort()).toEqual(['balancer', 'bench', 'firewall', 'logger']);
  expect(await reachablePorts(link, [53, 54])).toEqual([54]);
}

/** Makes an HTTP request to the namespace's own loopback, and resolves to the response as a stream. */
export async function requestIn(namespace, port, method, path) {
  const socket = await namespace.connect('127.0.0.1', port);
  const [response] = await once(request({ method, path, createConnection: () => socket }).end(), 'response');
  return response;
}
