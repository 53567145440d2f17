/**
 * An HTTP service that embeds a chain: `node server.js <ifname> [port]`, as root.
 *
 *   GET    /status                     the chain, and each member's counters
 *   GET    /events                     a line of JSON at each change of the chain, by any process
 *   PUT    /blocked/<address>[?ttl=s]  block an address or a prefix
 *   DELETE /blocked/<address>
 *
 * It has no authentication, so it listens on loopback only.
 */
import { once } from 'node:events';
import { createServer } from 'node:http';
import { openChain } from '@xdpchain/core';
import firewallPlugin from '@xdpchain/plugin-firewall';
import { pino } from 'pino';

const [interfaceName, port = '8080'] = process.argv.slice(2);
if (!interfaceName) {
  console.error('Usage: node server.js <ifname> [port]');
  process.exit(2);
}

const logger = pino();
const chain = await openChain(interfaceName, { logger });
// The firewall stays when the service stops, and `replace` takes it over at the next start with all its entries.
const firewall = await chain.use(firewallPlugin, { default: 'pass' }, { replace: true });
await chain.change({ counters: true });

function streamChanges(response) {
  response.writeHead(200, { 'content-type': 'application/x-ndjson' }).flushHeaders();
  const stop = chain.watch((status) => response.write(`${JSON.stringify(status)}\n`));
  response.on('close', stop);
}

async function answer(method, { pathname, searchParams }) {
  if (method === 'GET' && pathname === '/status') return [200, { ...chain.status(), stats: chain.stats() }];
  const address = decodeURIComponent(/^\/blocked\/(.+)/.exec(pathname)?.[1] ?? '');
  if (address && method === 'PUT') {
    const ttl = searchParams.has('ttl') ? Number(searchParams.get('ttl')) : undefined;
    return [200, { blocked: await firewall.block(address, { ttl }) }];
  }
  if (address && method === 'DELETE') return [200, await firewall.unblock(address)];
  return [404, { error: 'No such route.' }];
}

const server = createServer(async (request, response) => {
  const reply = (status, body) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  try {
    const url = new URL(request.url, 'http://localhost');
    if (request.method === 'GET' && url.pathname === '/events') streamChanges(response);
    else reply(...(await answer(request.method, url)));
  } catch (error) {
    const isCallersFault = error.code === 'USAGE' || error instanceof URIError;
    if (!isCallersFault) logger.error(error);
    reply(isCallersFault ? 400 : 500, { error: error.message, code: error.code });
  }
});

await once(server.listen(Number(port), '127.0.0.1'), 'listening');
logger.info(server.address(), 'ready');

await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
server.close();
server.closeAllConnections();
await chain.close();
