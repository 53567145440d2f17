import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { createRig } from '@xdpchain/testing';
import { test } from 'vitest';
import { expectOfficialPluginsToWork, installedCommand } from '../support/installed.js';
import { createScratch, run, snapshot } from '../support/npm.js';

test('a git URL builds and installs, with the official plugins', { timeout: 600_000 }, async (context) => {
  const scratch = createScratch();
  context.onTestFinished(scratch.remove);
  const repository = join(scratch.path, 'repository');
  await snapshot(repository, { built: false });
  const project = scratch.folder('my project');
  await run(project, 'npm', ['install', `git+${pathToFileURL(repository)}`]);
  await run(project, 'npm', ['ls', '--all']);

  const rig = createRig(context);
  const link = rig.link();
  const command = join(project, 'node_modules/.bin/xdpchain');
  const xdpchain = installedCommand(link.host.namespace, command, dirname(process.execPath));
  await expectOfficialPluginsToWork(xdpchain, rig, link);
});
