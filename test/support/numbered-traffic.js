import { setTimeout as sleep } from 'node:timers/promises';
import { expect, vi } from 'vitest';
import { PORTS } from './configured.js';

/**
 * Sends numbered datagrams to the allowed and the blocked port, about a thousand of each a second. Sender and receiver
 * share an event loop, so a busy machine slows both and overflows no buffer.
 */
export async function startTraffic({ host, peer }) {
  const sender = await peer.namespace.udp(peer.ipv4);
  const arrived = { allowed: new Set(), blocked: new Set() };
  for (const [kind, port] of Object.entries(PORTS)) {
    const receiver = await host.namespace.udp(host.ipv4, port);
    receiver.on('message', (message) => arrived[kind].add(Number(message)));
  }
  let sent = 0;
  const timer = setInterval(() => {
    for (const port of [PORTS.blocked, PORTS.allowed]) sender.send(String(sent), port, host.ipv4);
    sent++;
  }, 1);
  sender.on('close', () => clearInterval(timer));

  return {
    sent: () => sent,
    /** Stops, checks that no allowed datagram was lost and no blocked one leaked, and gives the number of each. */
    async verify() {
      await sleep(50);
      clearInterval(timer);
      const lost = () => Array.from({ length: sent }, (_, number) => number).filter((n) => !arrived.allowed.has(n));
      await vi.waitFor(() => expect(lost()).toEqual([]), 5000);
      expect([...arrived.blocked]).toEqual([]);
      expect(sent).toBeGreaterThan(0);
      return sent;
    },
  };
}

/** Tells whether a datagram to a port gets through now. */
export async function portProber({ host, peer }, port) {
  const sender = await peer.namespace.udp(peer.ipv4);
  const receiver = await host.namespace.udp(host.ipv4, port);
  let number = 0;
  let latest;
  receiver.on('message', (message) => {
    latest = Number(message);
  });
  return async () => {
    await new Promise((resolve) => sender.send(String(++number), port, host.ipv4, resolve));
    await sleep(100);
    return latest === number;
  };
}
