// The declarations that users compile against. A release may add to these snapshots, and do nothing else to them.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { createRig } from '@xdpchain/testing';
import { expect, test } from 'vitest';
import { ROOT } from '../support/npm.js';

const ENTRIES = [
  ['core', 'packages/core', 'index'],
  ['core-bpf', 'packages/core', 'bpf'],
  ['testing', 'packages/testing', 'index'],
  ...['firewall', 'logger', 'balancer', 'bench'].map((name) => [`plugin-${name}`, `plugins/${name}`, 'index']),
];

function declarationsOf(folder, module, scratch) {
  const entry = join(ROOT, folder, 'dist', `${module}.d.ts`);
  const compilerOptions = {
    module: 'nodenext',
    target: 'es2023',
    lib: ['esnext'],
    types: ['node'],
    skipLibCheck: true,
  };
  const configuration = ExtractorConfig.prepare({
    packageJsonFullPath: join(ROOT, folder, 'package.json'),
    configObject: {
      projectFolder: ROOT,
      mainEntryPointFilePath: entry,
      bundledPackages: ['@xdpchain/bpf', '@xdpchain/native'],
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [entry] } },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        // Leaves out the members marked @alpha, which only core uses.
        reportVariants: ['public'],
        reportFileName: 'report',
        reportFolder: scratch,
        reportTempFolder: scratch,
      },
    },
  });
  Extractor.invoke(configuration, { localBuild: true, messageCallback: (message) => (message.handled = true) });
  const [, code] = readFileSync(join(scratch, 'report.public.api.md'), 'utf8').split(/^```.*\n/m);
  return `${code.replace(/^ *\/\/.*\n/gm, '').trim()}\n`;
}

test.for(ENTRIES)('%s declares what its snapshot holds', async ([name, folder, module], context) => {
  const declarations = declarationsOf(folder, module, createRig(context).directory);
  await expect(declarations).toMatchFileSnapshot(`api/${name}.txt`);
});
