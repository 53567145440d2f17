/** `verdaccio.js <storage> <uplink>`: serves a registry on loopback, and sends its port to the parent process. */
import { runServer } from 'verdaccio';

const [storage, url] = process.argv.slice(2);
const local = { access: '$all', publish: '$all' };
const server = await runServer({
  self_path: storage,
  storage,
  uplinks: { configured: { url, timeout: '120s' } },
  packages: { '@xdpchain/*': local, 'xdpchain*': local, '**': { access: '$all', proxy: 'configured' } },
  max_body_size: '50mb',
  web: { enable: false },
  log: { type: 'stdout', level: 'fatal' },
});
server.listen(0, '127.0.0.1', () => process.send(server.address().port));
process.on('disconnect', () => process.exit());
