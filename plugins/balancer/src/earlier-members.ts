/** Asks the members in front of the balancer what they would do with a backend's reply. */
import { ACTIONS } from '@xdpchain/core';
import { Program } from '@xdpchain/core/bpf';
import { isIPv6 } from './address.js';
import { TCP_FLAG, tcpFrame, udpFrame } from './health/frames.js';
import type { Hop } from './hops.js';
import { addressOf, type Backend, portOf, portRange, type Service } from './options.js';
import type { Member } from './status.js';

const SOME_MAC = '02:00:00:00:00:01';

function replyFrame(member: Member, service: Service, backend: Backend, hop: Hop): Buffer {
  const someClient = isIPv6(service.vip) ? '2001:db8::1' : '198.51.100.1';
  const path = {
    client: addressOf(service, backend),
    vip: (hop.masquerades && hop.source) || someClient,
    tunnel: undefined,
    ownMac: hop.mac ?? SOME_MAC,
    nextHop: hop.device.mac ?? SOME_MAC,
  };
  const ports = [portOf(service, backend), portRange(member.options.natPorts)[0]] as const;
  return service.proto === 'tcp'
    ? tcpFrame(path, ...ports, 0, TCP_FLAG.ack)
    : udpFrame(path, ...ports, Buffer.alloc(2));
}

/** The made-up reply runs through their live programs, so it shows in their counters. */
export function memberThatDropsReplies(
  member: Member,
  service: Service,
  backend: Backend,
  hop: Hop,
): string | undefined {
  const { programs, engine } = member.status();
  // libxdp's members can't be run alone.
  if (engine !== 'fused') return undefined;
  const frame = replyFrame(member, service, backend, hop);
  const earlier = programs.slice(
    0,
    programs.findIndex(({ name }) => name === member.name),
  );
  return earlier.find(({ id, actions }) => {
    using program = Program.fromId(id);
    return ACTIONS[program.testRun(frame).returned] === 'XDP_DROP' && !actions.includes('XDP_DROP');
  })?.name;
}
