/** Numbered UDP across a link: one stream that must all arrive, and one that must not. */
import { setTimeout as sleep } from 'node:timers/promises';

export const [ALLOWED_PORT, BLOCKED_PORT] = [9001, 9002];
const MOST_PACKETS = 200_000;

/** `stop()` resolves to how many pairs were sent, how many allowed ones were lost and how many blocked ones leaked. */
export async function startTraffic({ host, peer }) {
  const [allowed, blocked] = [
    await host.namespace.udp(host.ipv4, ALLOWED_PORT),
    await host.namespace.udp(host.ipv4, BLOCKED_PORT),
  ];
  const sender = await peer.namespace.udp(peer.ipv4);
  const arrived = new Set();
  let [sent, leaked] = [0, 0];
  allowed.on('message', (message) => arrived.add(`${message}`));
  blocked.on('message', () => leaked++);
  const timer = setInterval(() => {
    // Few enough in flight that the receiving socket can't overflow.
    for (let burst = 0; burst < 8 && sent < MOST_PACKETS && sent - arrived.size < 100; burst++, sent++) {
      for (const port of [BLOCKED_PORT, ALLOWED_PORT]) sender.send(`${sent}`, port, host.ipv4);
    }
  }, 1);
  sender.on('close', () => clearInterval(timer));
  return {
    async stop() {
      clearInterval(timer);
      for (let waited = 0; arrived.size < sent && waited < 3000; waited += 10) await sleep(10);
      return { sent, lost: sent - arrived.size, leaked };
    },
  };
}
