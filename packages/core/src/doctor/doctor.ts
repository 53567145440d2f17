import type { ChainOptions } from '../api.js';
import { type ChainHandle, openChain } from '../chain/chain.js';
import type { Finding } from '../model.js';
import { bpffsPath } from '../site/bpffs.js';
import { missingCapabilities } from '../site/privileges.js';
import { checkDevice } from './device.js';
import { fine, problem } from './finding.js';
import { checkBpffs, checkKernel, checkVersions } from './host.js';

async function checkInterface(name: string, options: ChainOptions): Promise<Finding[]> {
  await using chain = (await openChain(name, { ...options, services: false })) as ChainHandle;
  const state = chain.state();
  const findings = checkDevice(state, chain.site.namespace);
  const answers = await chain.plugins.ask(state, 'doctor', (member, error) => {
    findings.push(problem(member, error.message, `Reinstall the plugin, or: xdpchain unload ${name} --name ${member}`));
  });
  return [...findings, ...answers.flatMap(([, pluginFindings]) => pluginFindings)];
}

/** Tries what xdpchain needs of the machine and, if one is named, of an interface. It changes nothing. */
export async function diagnose(interfaceName: string | undefined, options: ChainOptions = {}): Promise<Finding[]> {
  const missing = missingCapabilities().join(' and ');
  if (missing) return [checkVersions(), problem('privileges', `This process lacks ${missing}`, 'Run it with sudo.')];
  return [
    checkVersions(),
    fine('privileges', 'CAP_NET_ADMIN and CAP_SYS_ADMIN are there'),
    ...(await checkKernel()),
    checkBpffs(bpffsPath(options.bpffs)),
    ...(interfaceName === undefined ? [] : await checkInterface(interfaceName, options)),
  ];
}
