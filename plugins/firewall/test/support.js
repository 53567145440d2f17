import { openSandbox } from '@xdpchain/core';
import firewall from '@xdpchain/plugin-firewall';
import { buildFrame } from '@xdpchain/testing';

/** A firewall that is attached nowhere. `verdict` takes a frame or its description, and gives `pass` or `drop`. */
export async function sandboxed(context, options = {}) {
  const sandbox = await openSandbox();
  context.onTestFinished(() => sandbox.close());
  const api = await sandbox.use(firewall, options);
  const verdict = (frame) => {
    const bytes = frame instanceof Uint8Array ? frame : buildFrame(frame);
    return sandbox.run(bytes).verdict.replace('XDP_', '').toLowerCase();
  };
  return { sandbox, api, verdict, from: (src) => verdict({ src }) };
}

export const text = (...lines) => Buffer.from(lines.join('\n'));

export function ipv4(number) {
  return [24, 16, 8, 0].map((shift) => (Number(number) >>> shift) & 255).join('.');
}

export function ipv6(number) {
  return number.toString(16).padStart(32, '0').match(/.{4}/g).join(':');
}

/** A repeatable source of whole numbers below `bound`. */
export function seeded(seed) {
  let state = seed;
  return (bound = 2 ** 32) => {
    state = (state + 0x9e3779b9) | 0;
    const mixed = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    const again = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return ((again ^ (again >>> 15)) >>> 0) % bound;
  };
}

/** Rules of seven shapes, none of which a packet from 198.18.0.0/15 to port 9 of 198.19.0.1 matches. */
export function mixedRules(count, random = seeded(7)) {
  const network = (length) => `${ipv4(2 ** 24 + random(190 * 2 ** 24))}/${length}`;
  const port = () => 1024 + random(60_000);
  const shapes = [
    () => ({ src: network(24) }),
    () => ({ dst: network(32), proto: 'tcp', dport: port() }),
    () => ({ src: network(16), dst: network(24), proto: 'udp' }),
    () => ({ proto: 'udp', dport: port() }),
    (first = port()) => ({
      src: network(20),
      proto: 'tcp',
      dport: `${first}-${first + random(200)}`,
      tcpFlags: 'syn !ack',
    }),
    () => ({ src: `2001:db8:${random(65536).toString(16)}::/48`, dport: port() }),
    () => ({ dst: network(28), proto: 'udp', sport: port() }),
  ];
  return Array.from({ length: count }, (_, index) => ({ action: index % 3 ? 'drop' : 'pass', ...shapes[index % 7]() }));
}
