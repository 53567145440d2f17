/** Names the usual mistakes in setting up a balancer. */
import { readFileSync } from 'node:fs';
import type { Finding } from '@xdpchain/core';
import { isIPv6 } from './address.js';
import { memberThatDropsReplies } from './earlier-members.js';
import { Prober } from './health/prober.js';
import { currentRoute, type Hop, Hops, overheadOf } from './hops.js';
import { addressOf, type Health, portOf, portRange, type Service, translates } from './options.js';
import { isUnprobed, type Member, readStatus, routeOf } from './status.js';
import { isAllDown, type LiveBackend, Tables } from './tables.js';

const PROBE: Health = { type: 'tcp', interval: 1, timeout: 0.5, rise: 1, fall: 1 };
const MOST_PROBES = 512;

type Note = [check: string, level: Finding['level'], problem: string, fix: string];

interface Subject {
  member: Member;
  hops: Hops;
  service: Service;
  backend: LiveBackend;
  hop: Hop;
}

function sysctl({ namespace }: Member, path: string): string {
  try {
    return namespace.run(() => readFileSync(`/proc/sys/net/${path}`, 'utf8')).trim();
  } catch {
    return '';
  }
}

const forwards = (member: Member, address: string, device: string) =>
  sysctl(member, isIPv6(address) ? 'ipv6/conf/all/forwarding' : `ipv4/conf/${device}/forwarding`) === '1';

function filtersStrictly(member: Member, device: string): boolean {
  return Math.max(...['all', device].map((name) => Number(sysctl(member, `ipv4/conf/${name}/rp_filter`)))) === 1;
}

function* routeNotes({ member, service, backend, hop }: Subject): Generator<Note> {
  const address = addressOf(service, backend.options);
  const stored = routeOf(backend);
  if (hop.lacksSource)
    yield ['route', 'error', 'There is no source address', 'Give the interface one, or set "source".'];
  else if (hop.route === 'none') yield ['route', 'error', 'There is no route', 'Add one, or set "nextHop".'];
  else if (hop.neighbour && !hop.mac && hop.route !== 'kernel') {
    yield ['neighbour', 'error', 'The next hop is unresolved', 'Check that it is up and on that link.'];
  } else if (stored.route !== currentRoute(hop) || (stored.nextHop && stored.nextHop !== hop.mac)) {
    if (!forwards(member, address, member.interface.name)) {
      const fix =
        'Run "xdpchain serve", or turn on IP forwarding so that the program can follow the routing table itself.';
      yield ['neighbour', 'warning', 'The next hop has changed since the balancer was loaded', fix];
    }
  }
  if (service.mode === 'l2' && hop.neighbour && hop.neighbour !== address) {
    yield ['route', 'error', "A router is in the way, which l2 mode can't cross", 'Use ipip mode.'];
  }
}

function* linkNotes({ member, hops, service, backend, hop }: Subject): Generator<Note> {
  const { device, route, longest } = hop;
  const own = member.interface;
  const peerFix = `Run "ethtool -K <peer> gro on" on the other end of ${device.name}.`;
  if (
    route === 'transmit' &&
    device.kind === 'veth' &&
    !hops.inSkbMode &&
    hops.network.takesXdpFrames(device) === false
  ) {
    yield ['veth-gro', 'error', `The veth peer of ${device.name} has no GRO, so it drops what XDP sends`, peerFix];
  }
  if (route === 'kernel' && !hops.inSkbMode) {
    const fix = device.kind === 'veth' ? peerFix : `Attach an XDP program to ${device.name}, if its driver has XDP.`;
    const problem = `${device.name} takes no XDP frames${device.kind === 'veth' ? ' (its peer has no GRO)' : ''}`;
    yield [
      device.kind === 'veth' ? 'veth-gro' : 'redirect',
      'warning',
      `${problem}, so the kernel sends the packets`,
      fix,
    ];
  }
  if (route !== 'local' && route !== 'none' && longest < Math.min(own.mtu, 1500)) {
    const needed =
      Math.min(own.mtu, 1500) + (service.mode === 'ipip' ? overheadOf(addressOf(service, backend.options)) : 0);
    const fix = `Raise the MTU of the path to ${needed}, or have the backends advertise a smaller MSS (ip route ... advmss).`;
    yield ['mtu', 'warning', `The MTU leaves ${longest} bytes, and longer packets get a "too big" reply`, fix];
  }
  if (service.mode === 'ipip' && hops.inSkbMode && own.kind === 'veth') {
    const fix = 'Use native mode, or run "ethtool -K <peer> tso off gso off".';
    yield [
      'offload',
      'warning',
      'In skb mode a veth delivers merged TCP segments, which are too big to encapsulate',
      fix,
    ];
  }
}

function* translationNotes({ member, hops, service, backend, hop }: Subject): Generator<Note> {
  const { device, route, masquerades } = hop;
  const address = addressOf(service, backend.options);
  const own = member.interface;
  if (service.mode === 'local' && !hops.network.route(address)?.local) {
    yield [
      'local-address',
      'error',
      `${address} is not an address of this host`,
      `Run "ip address add ${address} dev lo".`,
    ];
  }
  if (route === 'local' && translates(service) && !own.loopback && /^(127\.|::1$)/.test(address)) {
    const fix = 'Have the server listen on the VIP, and leave "address" out.';
    yield ['local-address', 'error', `The kernel drops packets for ${address} that arrive on ${own.name}`, fix];
  }
  if (service.mode !== 'nat' || route === 'local' || route === 'none' || device.index === own.index) return;
  if (masquerades) {
    const problem = `Masqueraded replies come back through ${device.name}, where nothing translates them`;
    yield ['nat', 'error', problem, 'Leave "masquerade" unset.'];
  } else if (!forwards(member, address, device.name)) {
    const key = isIPv6(address) ? 'net.ipv6.conf.all.forwarding' : 'net.ipv4.ip_forward';
    yield ['forwarding', 'error', `Replies need IP forwarding from ${device.name}`, `Run "sysctl -w ${key}=1".`];
  }
}

function* replyNotes({ member, service, backend, hop }: Subject): Generator<Note> {
  if (service.mode !== 'nat' || hop.route === 'local' || hop.device.index !== member.interface.index) return;
  const dropper = memberThatDropsReplies(member, service, backend.options, hop);
  if (!dropper) return;
  const fix = `Have ${dropper} pass ${service.proto} from the backends' addresses and port ${portOf(service, backend.options)}.`;
  yield ['nat', 'error', `${dropper} drops the replies before the balancer sees them`, fix];
}

function* healthNotes({ service: { health }, backend }: Subject): Generator<Note> {
  if (isUnprobed(health, backend)) {
    yield ['health', 'warning', 'No process runs the health probes', 'Run "xdpchain serve".'];
  }
}

/** Even a reset from the VIP shows that the whole path works, so this serves for UDP services too. */
async function probeNotes(prober: Prober, { hops, service, backend, hop }: Subject): Promise<Note[]> {
  if (hop.route === 'none' || (hop.neighbour && !hop.mac)) return [];
  const outcome = await prober.probe(hops, service, backend.options, PROBE);
  if (outcome === 'path') {
    const tunnel = service.mode === 'ipip' ? ', decapsulate (a tunnel device, or the "decapsulate" option)' : '';
    const fix = `On the backend, run "ip address add ${service.vip} dev lo"${tunnel}, and set rp_filter to 0 or 2.`;
    return [['vip', 'error', `The host is up, but packets for the VIP ${service.vip} get no answer`, fix]];
  }
  if (outcome === 'ok' || (service.proto === 'udp' && (outcome === 'refused' || translates(service)))) return [];
  const problem = outcome === 'refused' ? 'The port is closed' : 'There is no answer';
  return [['backend', 'warning', problem, 'Check that the server runs, and that no firewall is in the way.']];
}

function* hostFindings(member: Member, subjects: Subject[]): Generator<Finding> {
  const { options, interface: own } = member;
  if (options.decapsulate.some((vip) => !isIPv6(vip)) && filtersStrictly(member, own.name)) {
    const message = `rp_filter is strict on ${own.name}, so decapsulated packets are dropped unless replies leave through it.`;
    yield {
      check: 'rp_filter',
      level: 'warning',
      message,
      fix: `Run "sysctl -w net.ipv4.conf.${own.name}.rp_filter=2".`,
    };
  }
  const { network } = new Hops(member, false);
  for (const vip of options.decapsulate.filter((vip) => !network.route(vip)?.local)) {
    const message = `This host decapsulates packets for the VIP ${vip}, but doesn't have that address.`;
    yield { check: 'vip', level: 'error', message, fix: `Run "ip address add ${vip} dev lo".` };
  }
  const [first, last] = portRange(options.natPorts);
  const [low = 0, high = 0] = sysctl(member, 'ipv4/ip_local_port_range').split(/\s+/).map(Number);
  if (subjects.some(({ hop }) => hop.masquerades) && first <= high && low <= last) {
    const message = `natPorts (${options.natPorts}) overlaps the ports of this host's own connections (${low}-${high}).`;
    yield { check: 'nat-ports', level: 'warning', message, fix: 'Change natPorts or net.ipv4.ip_local_port_range.' };
  }
  const { untracked } = readStatus(member).events;
  if (untracked > 0) {
    const message = `${untracked} packets found no place in the flow table.`;
    yield { check: 'flows', level: 'warning', message, fix: `Raise "flows" from ${options.flows}.` };
  }
  for (const { name } of Tables.of(member).services.filter(isAllDown)) {
    const fix = `See why with "xdpchain balancer status ${own.name}".`;
    yield { check: 'backends', level: 'error', message: `No backend of ${name} is fit to take a new flow.`, fix };
  }
}

/** One finding for each problem, however many backends have it. */
function gather(subjects: Subject[], notes: Note[][]): Finding[] {
  const affected = new Map<string, { note: Note; names: Set<string> }>();
  for (const [index, { backend }] of subjects.entries()) {
    for (const note of notes[index] ?? []) {
      const entry = affected.get(note.join()) ?? { note, names: new Set() };
      affected.set(note.join(), entry);
      entry.names.add(backend.name);
    }
  }
  return [...affected.values()].map(({ note: [check, level, problem, fix], names }) => {
    const listed = [...names].slice(0, 4).join(', ') + (names.size > 4 ? ` and ${names.size - 4} more` : '');
    return { check, level, message: `${names.size > 1 ? 'Backends' : 'Backend'} ${listed}: ${problem}.`, fix };
  });
}

export async function doctor({ member }: { member: Member }): Promise<Finding[]> {
  const tables = Tables.of(member);
  const hops = new Hops(member, tables.inSkbMode);
  const subjects = tables.services.flatMap(({ options: service, backends }) =>
    backends.map((backend) => ({ member, hops, service, backend, hop: hops.find(service, backend.options) })),
  );
  const checks = [routeNotes, linkNotes, translationNotes, replyNotes, healthNotes];
  const notes = subjects.map((subject) => checks.flatMap((check) => [...check(subject)]));
  const findings = [...hostFindings(member, subjects)];
  const prober = new Prober(member);
  try {
    for (let start = 0; start < subjects.length && !member.sandbox; start += MOST_PROBES) {
      const probed = await Promise.all(
        subjects.slice(start, start + MOST_PROBES).map((each) => probeNotes(prober, each)),
      );
      for (const [index, found] of probed.entries()) notes[start + index]?.push(...found);
    }
  } finally {
    await prober.close();
  }
  findings.push(...gather(subjects, notes));
  const message = `Found nothing wrong with ${tables.services.length} services and ${subjects.length} backends.`;
  return findings.length > 0 ? findings : [{ check: 'services', level: 'ok', message }];
}
