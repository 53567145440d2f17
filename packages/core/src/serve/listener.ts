/** The read-only HTTP routes of `serve`. */
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { XdpchainError } from '../errors.js';
import type { Log } from '../log.js';
import { printable, systemReason } from '../text.js';
import { formatListenAddress, type ListenAddress } from './address.js';
import { METRICS_CONTENT_TYPE, renderMetrics, type ServiceState } from './metrics.js';

/** Idle clients must not use up the descriptors that a reload needs. */
const MAX_CONNECTIONS = 64;
const IDLE_MILLISECONDS = 15_000;

interface Answer {
  status: number;
  body: string;
  headers?: Record<string, string>;
}

export interface Listener {
  readonly address: string;
  close(): void;
}

export async function listen(address: ListenAddress, state: ServiceState, log: Log): Promise<Listener> {
  let scrape: Promise<string> | undefined;

  async function answer({ method, url = '' }: IncomingMessage): Promise<Answer> {
    if (method !== 'GET' && method !== 'HEAD') {
      return { status: 405, body: 'read-only\n', headers: { allow: 'GET, HEAD' } };
    }
    switch (url.split('?', 1)[0]) {
      case '/healthz':
        return { status: 200, body: 'ok\n' };
      case '/readyz': {
        const reasons = state.unready();
        return { status: reasons.length === 0 ? 200 : 503, body: `${reasons.join('\n') || 'ok'}\n` };
      }
      case '/metrics':
        // Scrapes that overlap share one reading of the maps.
        scrape ??= renderMetrics(state, log).finally(() => {
          scrape = undefined;
        });
        return { status: 200, body: await scrape, headers: { 'content-type': METRICS_CONTENT_TYPE } };
      default:
        return { status: 404, body: 'the routes are /metrics, /healthz and /readyz\n' };
    }
  }

  const server = createServer(async (request, response) => {
    const { status, body, headers } = await answer(request).catch((error: unknown): Answer => {
      log.error({ err: error }, 'A request failed.');
      return { status: 500, body: 'failed; see the log\n' };
    });
    response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', ...headers }).end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = IDLE_MILLISECONDS;
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const shown = printable(formatListenAddress(address));
    throw new XdpchainError('LISTEN_FAILED', `Cannot listen on ${shown}: ${systemReason(cause)}.`, { cause });
  }
  server.on('error', (error) => log.error({ err: error }, 'The listener failed.'));
  const bound = server.address() as AddressInfo;
  return {
    address: formatListenAddress({ host: bound.address, port: bound.port }),
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}
