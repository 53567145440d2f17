/** `xdpchain balancer ...` */
import { type Command, type CommandContext, formatTable, XdpchainError } from '@xdpchain/core';
import type { Balancer } from './api.js';
import { parseBackend, parseService } from './edits.js';
import { MODES, PROBES, SCHEDULERS, type ServiceOptions, serviceName } from './options.js';
import { DROPS, EVENTS } from './records.js';
import type { BackendStatus, BalancerStatus, ServiceStatus } from './status.js';

const NAMING =
  'A service is written 192.0.2.80:443/tcp or [2001:db8::80]:53/udp. A backend is an address; in local and nat modes it ' +
  'may have a port (203.0.113.1:8080), and in local mode it may be only a port (:8080). Without a port, it stands for every backend at that address.';

function formatBackend(backend: BackendStatus): string[] {
  const { name, weight, health, draining, route, nextHop, activeFlows, flows, packets, bytes } = backend;
  const state = draining ? `${health}, draining` : health;
  const hop = nextHop ?? { kernel: 'via the kernel', local: 'this host' }[route as string] ?? 'no route';
  return [name, weight, state, hop, activeFlows, flows, packets, bytes].map(String);
}

function formatService({ name, mode, scheduler, allDown, backends }: ServiceStatus): string {
  const header = ['Backend', 'Weight', 'Health', 'Next hop', 'Active', 'Flows', 'Packets', 'Bytes'];
  const failures = backends.filter(({ failure }) => failure).map((backend) => `${backend.name}: ${backend.failure}`);
  if (backends.some(({ unprobed }) => unprobed))
    failures.push('No recent health probe. They run only under "xdpchain serve".');
  const lines = backends.length ? [...formatTable(header, backends.map(formatBackend)).split('\n'), ...failures] : [];
  const title = `${name}  ${mode}  ${scheduler}${allDown ? '  NO BACKEND AVAILABLE' : ''}`;
  return [title, ...lines.map((line) => `  ${line}`)].join('\n');
}

function formatCounts(title: string, counts: Record<string, number>, meanings: Record<string, string>): string[] {
  const rows = Object.entries(counts).filter(([, count]) => count > 0);
  const cells = rows.map(([name, count]) => [name, String(count), meanings[name] ?? '']);
  return rows.length ? [formatTable([title, 'Packets', 'Meaning'], cells)] : [];
}

function formatStatus({ services, flows, drops, events }: BalancerStatus): string {
  const dropped = formatCounts('Dropped', drops, DROPS);
  return [
    ...(services.length ? services.map(formatService) : ['No services.']),
    `Flow table: ${flows.active} of ${flows.capacity} places in use.${dropped.length ? '' : ' Nothing dropped.'}`,
    ...dropped,
    ...formatCounts('Event', events, EVENTS),
  ].join('\n\n');
}

async function open({ args, openChain }: CommandContext): Promise<Balancer> {
  const chain = await openChain(args.ifname as string, { services: false });
  const member = chain.status().programs.find(({ plugin }) => plugin?.name === 'balancer');
  return (await chain.plugin(member?.name ?? 'balancer')) as Balancer;
}

/** Runs a change, and then shows the service as it is. */
function changing(
  change: (balancer: Balancer, service: string, backends: string[], context: CommandContext) => Promise<void>,
) {
  return async (context: CommandContext): Promise<void> => {
    const name = serviceName(parseService(context.args.service as string));
    const backends = (context.args.backend ?? []) as string[];
    for (const backend of backends) parseBackend(backend);
    const balancer = await open(context);
    await change(balancer, name, backends, context);
    const service = balancer.status().services.find((service) => service.name === name) ?? null;
    context.report({ service }, () => (service ? formatService(service) : `Removed ${name}.`));
  };
}

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text.trim())) throw new Error('Expected a whole number.');
  return Number(text);
}

type AddFlags = Pick<ServiceOptions, 'mode' | 'scheduler' | 'perPacket' | 'source' | 'nextHop'> & {
  weight?: number;
  health?: (typeof PROBES)[number] | 'none';
};

const status: Command = {
  name: 'status',
  summary: "Show each backend's health and counters, and why packets were dropped",
  arguments: '<ifname>',
  async run(context) {
    const status = (await open(context)).status();
    context.report(status, () => formatStatus(status));
  },
};

const add: Command = {
  name: 'add',
  summary: 'Add a service or backends, or change them',
  description: `${NAMING} Settings that are not given stay as they are. Adding a backend again ends its drain.`,
  arguments: '<ifname> <service> [backend...]',
  options: [
    { flags: '--weight <n>', description: "the backends' weight, from 0 to 1000 (default: 1)", parse: wholeNumber },
    { flags: '--mode <mode>', description: 'how packets get to backends (default: ipip)', choices: MODES },
    { flags: '--scheduler <name>', description: 'how a backend is chosen (default: maglev)', choices: SCHEDULERS },
    { flags: '--per-packet', description: 'with round-robin and UDP, take turns for each packet' },
    { flags: '--no-per-packet', description: 'take turns for each flow again' },
    { flags: '--source <address>', description: "outer or masquerading source (default: the interface's)" },
    { flags: '--next-hop <mac>', description: 'send to this MAC address rather than by the routing table' },
    {
      flags: '--health <type>',
      description: 'probe the backends while a process serves the chain',
      choices: [...PROBES, 'none'],
    },
  ],
  run: changing((balancer, service, backends, { options }) => {
    const { mode, scheduler, perPacket, source, nextHop, weight, health } = options as AddFlags;
    if (weight !== undefined && backends.length === 0)
      throw new XdpchainError('USAGE', 'Name the backends that --weight is for.');
    return balancer.add({
      ...parseService(service),
      ...{ mode, scheduler, perPacket, source, nextHop },
      health: health === 'none' ? null : health && { type: health },
      backends: backends.map((backend) => ({ ...parseBackend(backend), weight })),
    });
  }),
};

const remove: Command = {
  name: 'remove',
  summary: 'Remove backends, or else the whole service',
  description: NAMING,
  arguments: '<ifname> <service> [backend...]',
  run: changing((balancer, service, backends) => balancer.remove(service, backends.length ? backends : undefined)),
};

const drain: Command = {
  name: 'drain',
  summary: 'Give backends no new flows, and let them keep the ones they have',
  description: `${NAMING} To end the drain, add the backend again.`,
  arguments: '<ifname> <service> <backend...>',
  run: changing((balancer, service, backends) => balancer.drain(service, backends)),
};

export const commands: Command[] = [
  { name: 'balancer', summary: 'Show and change load-balanced services', subcommands: [status, add, remove, drain] },
];
