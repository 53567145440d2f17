/** Turns failures to read, open or load an object into sentences that name the cause and the fix. */
import type { SystemError } from '@xdpchain/native';
import { isSystemError, XdpchainError } from './errors.js';
import { VerifierError } from './verifier-error.js';

const { readFileSync, statSync } = process.getBuiltinModule('node:fs');

const MOST_OBJECT_MIB = 64;
const ELF_MAGIC = 0x7f454c46;
const BPF_MACHINE = 247;
const COMPILE = 'clang -O2 -g -target bpf -c';

export function readObjectFile(path: string): Buffer {
  try {
    const stats = statSync(path);
    if (!stats.isFile())
      throw new XdpchainError('OBJECT_INVALID', `${path} is not a file; name a compiled BPF object.`);
    if (stats.size > MOST_OBJECT_MIB << 20) {
      throw new XdpchainError(
        'OBJECT_INVALID',
        `${path} is over the limit of ${MOST_OBJECT_MIB} MiB for a BPF object.`,
      );
    }
    return readFileSync(path);
  } catch (cause) {
    if (!isSystemError(cause)) throw cause;
    if (cause.code === 'ENOENT') throw new XdpchainError('FILE_NOT_FOUND', `There is no file ${path}.`, { cause });
    throw new XdpchainError('FILE_UNREADABLE', `${path} can't be read (${cause.code}).`, { cause });
  }
}

function warningsOf(log: string): string[] {
  return log
    .split('\n')
    .filter((line) => line.startsWith('libbpf: '))
    .filter((line) => !/skipping|failed to load object|RLIMIT_MEMLOCK|PROG LOAD LOG|Retrying without BTF/.test(line))
    .map((line) => line.slice('libbpf: '.length).replace(/\.$/, ''));
}

export function explainOpenFailure(label: string, bytes: Uint8Array, cause: SystemError): XdpchainError {
  const header = Buffer.from(bytes.subarray(0, 20));
  const fail = (code: string, message: string) => new XdpchainError(code, message, { cause });
  if (header.length < 20 || header.readUInt32BE(0) !== ELF_MAGIC || header.readUInt16LE(18) !== BPF_MACHINE) {
    return fail('OBJECT_INVALID', `${label} is not a BPF object; compile one with ${COMPILE}.`);
  }
  if (cause.log.includes('legacy map definitions')) {
    return fail(
      'OBJECT_OUTDATED',
      `${label} defines maps with struct bpf_map_def, which libbpf no longer reads. Declare each as ` +
        `struct { __uint(type, ...); __uint(max_entries, ...); __type(key, ...); __type(value, ...); } name SEC(".maps"); ` +
        `then recompile with ${COMPILE}.`,
    );
  }
  if (cause.log.includes('BTF is required')) {
    return fail('OBJECT_OUTDATED', `${label} lacks the BTF that its maps need; recompile it with ${COMPILE}.`);
  }
  return fail(
    'OBJECT_INVALID',
    `libbpf can't read ${label}: ${warningsOf(cause.log)[0] ?? 'it is damaged or cut short'}.`,
  );
}

export function explainLoadFailure(label: string, cause: SystemError, unsizedMaps: string[]): Error {
  const refusal = /prog '([^']+)': -- BEGIN PROG LOAD LOG --\n(.*?)-- END PROG LOAD LOG --/s.exec(cause.log);
  if (refusal) return new VerifierError(`${refusal[1]} (${label})`, refusal[2] ?? '', { cause });
  const reason = warningsOf(cause.log).slice(0, 2).join('; ') || cause.message;
  if (reason.includes("couldn't reuse pinned map")) {
    const fix = 'Remove that pin, or choose another pin path.';
    return new XdpchainError('MAP_LAYOUT_CHANGED', `${label} can't be loaded: ${reason}. ${fix}`, { cause });
  }
  if (unsizedMaps.some((name) => reason.includes(`map '${name}': failed to create`))) {
    const fix = `Give each one, as in --map-size ${unsizedMaps[0]}=1024`;
    const message = `${label} leaves the size of some maps to its own loader: ${unsizedMaps.join(', ')}. ${fix}.`;
    return new XdpchainError('LOAD_FAILED', message, { cause });
  }
  return new XdpchainError('LOAD_FAILED', `${label} can't be loaded: ${reason}.`, { cause });
}
