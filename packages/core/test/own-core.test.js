import { fileURLToPath } from 'node:url';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';

const PLUGIN = `
  import { XdpchainError } from '@xdpchain/core';
  import { BpfMap } from '@xdpchain/core/bpf';
  export default { package: import.meta.url, object: 'x.o', options: { safeParse() {} }, XdpchainError, BpfMap };`;

const HOST = `
  import { XdpchainError } from '@xdpchain/core';
  import { BpfMap } from '@xdpchain/core/bpf';
  import { resolvePlugin } from '@xdpchain/core/internal';
  for (const folder of process.argv.slice(1)) {
    const plugin = await resolvePlugin(folder);
    console.log(plugin.XdpchainError === XdpchainError, plugin.BpfMap === BpfMap);
  }`;

test("a plugin gets the host's core, whether it was installed with another or with none", async (context) => {
  const rig = createRig(context);
  const folders = ['other', 'none'].map((name) => {
    rig.file(
      `${name}/package.json`,
      JSON.stringify({ version: '1.0.0', type: 'module', xdpchain: { name, core: '*' } }),
    );
    rig.file(`${name}/index.js`, PLUGIN);
    return `${rig.directory}/${name}`;
  });
  rig.file('other/node_modules/@xdpchain/core/package.json', '{}');
  rig.file('other/node_modules/@xdpchain/core/index.js', 'throw new Error("the wrong copy");');
  const cwd = fileURLToPath(new URL('.', import.meta.url));
  const result = await rig.namespace().run(process.execPath, ['--input-type=module', '-e', HOST, ...folders], { cwd });
  expect(result).toEqual({ code: 0, stdout: 'true true\ntrue true\n', stderr: '' });
});
