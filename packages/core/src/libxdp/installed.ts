/** Which dispatcher version to put on an empty interface: libxdp adds programs only to a dispatcher of its own version. */
import { BpfObject } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';
import { LIBXDP_VERSIONS } from '../model.js';
import { entriesOf, fs, path } from '../store/files.js';
import { declaredVersion } from './protocol.js';

/** A newer libxdp can at least list and remove an older dispatcher. The reverse is not so. */
const WITHOUT_LIBXDP = 2;

function objectFolders(): string[] {
  const multiarch = entriesOf('/usr/lib').filter((name) => name.includes('-linux-'));
  const libraries = [
    '/usr/local/lib',
    '/usr/local/lib64',
    ...multiarch.map((name) => `/usr/lib/${name}`),
    '/usr/lib64',
    '/usr/lib',
  ];
  const chosen = process.env.LIBXDP_OBJECT_PATH;
  return [...(chosen ? [chosen] : []), ...libraries.map((library) => path.join(library, 'bpf'))];
}

/** As the dispatcher that comes with libxdp declares it. */
export function installedVersion(): number {
  const file = objectFolders()
    .map((folder) => path.join(folder, 'xdp-dispatcher.o'))
    .find((candidate) => fs.existsSync(candidate));
  const version = file === undefined ? WITHOUT_LIBXDP : declaredVersion(BpfObject.open(file).btf);
  const known = LIBXDP_VERSIONS.find((candidate) => candidate === version);
  if (known) return known;
  throw new XdpchainError(
    'ENGINE_UNAVAILABLE',
    `The installed libxdp (${file}) has dispatcher version ${version ?? 'unknown'}, and this release writes ` +
      `${LIBXDP_VERSIONS.join(' and ')}. Choose one with --libxdp-version, or use --engine fused.`,
  );
}
