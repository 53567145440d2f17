/** Writes a third party's plugin package, which uses core's public API alone. */
import { join } from 'node:path';
import { compileBpf } from '@xdpchain/testing';

const resolved = (name) => JSON.stringify(import.meta.resolve(name));

/** `more` is spread into the plugin, and `preparation` into what `prepare` returns. Gives the package's folder. */
export function writeGatePlugin(rig, options = {}) {
  const { name = 'gate', version = '1.0.0', core = '>=0.1.0', count = '__u32', more = '', preparation = '' } = options;
  const { folder = `plugins/node_modules/xdpchain-plugin-${name}`, prelude = '' } = options;
  const object = compileBpf(new URL('../fixtures/gate.bpf.c', import.meta.url), { defines: { COUNT: count } });
  const manifest = { name: `xdpchain-plugin-${name}`, version, type: 'module', exports: { import: './main.js' } };
  rig.file(
    join(folder, 'package.json'),
    JSON.stringify({ ...manifest, xdpchain: { name, core, commands: { [name]: 'Drops' } } }),
  );
  rig.file(
    join(folder, 'main.js'),
    `import { definePlugin } from ${resolved('@xdpchain/core')};
    import { z } from ${resolved('zod')};
    ${prelude}
    export default definePlugin({
      package: new URL('package.json', import.meta.url),
      object: ${JSON.stringify(object)},
      program: 'gate',
      priority: 15,
      options: z.strictObject({ ports: z.array(z.number().int()).default([]), note: z.string().optional() }),
      prepare: ({ options }) => ({
        freshMaps: ['ports'],
        fill: (loaded) => loaded.map('ports').setMany(options.ports.map((port) => [port, 1])),
        ${preparation}
      }),
      api: (member) => ({
        member,
        drops: () => Number(member.map('drops').get(0)),
        close: (port) => member.update((options) => ({ ...options, ports: [...options.ports, port] })),
      }),
      commands: [{
        name: ${JSON.stringify(name)},
        summary: 'Drops',
        arguments: '<ifname>',
        async run({ args, openChain, report }) {
          const { drops, member } = await (await openChain(args.ifname)).plugin(${JSON.stringify(name)});
          report({ drops: drops(), options: member.options }, () => String(drops()));
        },
      }],
      ${more}
    });`,
  );
  return join(rig.directory, folder);
}
