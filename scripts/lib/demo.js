/** What scripts/demo shows once all is built. Every figure comes from the kernel or from a socket. */
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { compileBpf, createRig } from '@xdpchain/testing';

const SERVICE_PORT = 9875;
const BACKEND_PORTS = [9876, 9877, 9878];
const ATTACKER = '10.77.0.66';
const CLIENTS = 30;

const rig = createRig();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));
const { host, peer } = rig.link();
const options = { cwd: rig.directory };

const step = (title) => console.log(`\n== ${title}`);
const show = (text) => text.trim() && console.log(text.trimEnd());

function start(line, { namespace } = host) {
  console.log(`${namespace === host.namespace ? 'server' : 'client'}$ xdpchain ${line}`);
  return namespace.startXdpchain(line.split(' '), options);
}

async function finish(running) {
  const { code, stdout, stderr } = await running.done;
  show(stdout);
  if (code !== 0) throw new Error(`xdpchain exited with ${code}: ${stderr}`);
}

const xdpchain = (line) => finish(start(line));

async function send(from, port) {
  const socket = await peer.namespace.udp(from);
  await new Promise((resolve) => socket.send('hello', port, host.ipv4, resolve));
  return socket;
}

async function startBackends() {
  const received = new Map(BACKEND_PORTS.map((port) => [port, []]));
  for (const [port, sources] of received) {
    const server = await host.namespace.udp(host.ipv4, port);
    server.on('message', (message, { address, port: clientPort }) => {
      sources.push(address);
      server.send(message, clientPort, address);
    });
  }
  return received;
}

step('Chain the four plugins and a plain XDP object on a veth between two new namespaces');
peer.namespace.ip(`address add ${ATTACKER}/24 dev ${peer.name}`);
copyFileSync(
  compileBpf(new URL('../../examples/no-telnet.bpf.c', import.meta.url)),
  join(rig.directory, 'no-telnet.o'),
);
const configuration = `version: 1
interfaces:
  eth0:
    programs:
      - plugin: firewall
      - object: no-telnet.o
        priority: 20
      - plugin: balancer
        options:
          services:
            - vip: ${host.ipv4}
              port: ${SERVICE_PORT}
              proto: udp
              mode: local
              scheduler: round-robin
              backends: [${BACKEND_PORTS.map((port) => `{ port: ${port} }`).join(', ')}]
      - plugin: bench
      - plugin: logger
        options: { verdicts: [drop] }
`;
rig.file('chain.yaml', configuration);
show(`server$ cat chain.yaml\n${configuration}`);
await xdpchain('apply chain.yaml');
await xdpchain(`firewall block eth0 ${ATTACKER}`);
await xdpchain('stats eth0 --on');
await xdpchain('status eth0');

step(`Send to port ${SERVICE_PORT} from ${ATTACKER} and from ${CLIENTS} other clients, and to port 23`);
const received = await startBackends();
await send(ATTACKER, SERVICE_PORT);
await send(peer.ipv4, 23);
for (let client = 0; client < CLIENTS; client++) {
  const socket = await peer.namespace.udp(peer.ipv4);
  socket.send('hello', SERVICE_PORT, host.ipv4);
  await once(socket, 'message', { signal: AbortSignal.timeout(5000) });
}
for (const [port, sources] of received) {
  const blocked = sources.filter((source) => source === ATTACKER).length;
  console.log(`The server on port ${port} answered ${sources.length} clients, and heard ${blocked} from ${ATTACKER}`);
}
await xdpchain('balancer status eth0');

step('See who dropped what, and what each member decided');
await xdpchain('logger tail eth0 -c 2');
await xdpchain('stats eth0');

step("Measure the chain's cost: in test runs, then on the link under a flood");
await xdpchain('stats eth0 --off');
await xdpchain('bench run chain.yaml');
const flood = start(`bench send eth0 --duration 4 --dst-mac ${host.mac} --src ${peer.ipv4} --dst 10.77.0.99`, peer);
await flood.waitFor('ready');
await sleep(100);
await xdpchain('bench profile eth0 --duration 2');
await finish(flood);

step('Clean up');
await xdpchain('unload eth0 --all');
rig.close();
console.log('The namespaces, the link and the bpffs are gone.');
