/** Chooses each mode's program, and fills its devmap and cpumap. */
import { readFileSync } from 'node:fs';
import { type LoadedObject, type Preparation, type PrepareContext, XdpchainError } from '@xdpchain/core';
import type { NetworkInterface } from '@xdpchain/core/bpf';
import { type BenchOptions, MAX_CPUS, MAX_DEVICES } from './options.js';

type Context = PrepareContext<BenchOptions>;

const VERDICTS = { drop: 1, pass: 2, tx: 3 };
const DEFAULT_QUEUE_SIZE = 2048;

export const objectOf = (name: string): URL => new URL(`../${name}.bpf.o`, import.meta.url);

export function prepare(context: Context): Preparation {
  const { mode } = context.options;
  if (mode === 'redirect-cpu') return prepareCpu(context);
  if (mode === 'redirect-multi') return prepareMulti(context);
  if (mode === 'redirect' || mode === 'redirect-map') return prepareRedirect(context);

  const { packetOperation = mode === 'tx' ? 'swap-macs' : 'no-touch', loadMode, rxqStats = false } = context.options;
  const operation = packetOperation === 'touch' ? 'read_data' : packetOperation.replace('-', '_');
  const helpers = loadMode === 'load-bytes' && packetOperation !== 'no-touch';
  return {
    object: objectOf('basic'),
    program: `${rxqStats ? 'rxq' : mode}_${operation}${helpers ? '_load' : ''}`,
    constants: { queue_verdict: VERDICTS[mode] },
    mapSizes: { queues: rxqStats ? context.interface.receiveQueues : 1 },
    freshMaps: ['.bss', 'queues'],
  };
}

function prepareRedirect(context: Context): Preparation {
  const { mode, loadMode, egress } = context.options;
  const output = context.namespace.interface(context.options.device as string);
  const common = { object: objectOf('redirect'), freshMaps: ['.bss', 'output'] };
  if (mode === 'redirect') {
    const program = loadMode === 'load-bytes' ? 'redirect_load' : 'redirect';
    return { ...common, program, constants: { out_ifindex: output.index } };
  }
  const egressProgram = egress && `map_${egress}`;
  return {
    ...common,
    program: 'redirect_map',
    extraPrograms: egressProgram ? [egressProgram] : [],
    constants: { out_mac: macOf(output) },
    fill: (loaded) =>
      context.namespace.run(() => loaded.map('output').set(0, entry(output.index, loaded, egressProgram))),
  };
}

function prepareMulti(context: Context): Preparation {
  const { devices = [], egress } = context.options;
  const outputs = devices.map((name) => context.namespace.interface(name));
  const egressProgram = egress && `multi_${egress}`;
  return {
    object: objectOf('redirect'),
    program: 'redirect_multi',
    extraPrograms: egressProgram ? [egressProgram] : [],
    constants: {
      devices: Array.from({ length: MAX_DEVICES }, (_, at) => {
        const output = outputs[at];
        return output ? { ifindex: output.index, mac: macOf(output) } : {};
      }),
    },
    freshMaps: ['.bss', 'outputs'],
    fill(loaded) {
      for (const output of outputs) {
        context.namespace.run(() =>
          loaded.map('outputs').set(output.index, entry(output.index, loaded, egressProgram)),
        );
      }
    },
  };
}

function prepareCpu(context: Context): Preparation {
  const { cpus = [], programMode = 'l4-hash', remoteAction = 'disabled', queueSize } = context.options;
  checkOnline(cpus);
  const remoteProgram = remoteAction === 'disabled' ? undefined : `remote_${remoteAction}`;
  const output =
    remoteAction === 'redirect' ? context.namespace.interface(context.options.device as string) : undefined;
  return {
    object: objectOf('cpumap'),
    program: `cpu_${programMode === 'read-data' ? 'touch' : programMode.replace('-', '_')}`,
    extraPrograms: [remoteProgram ?? [], output ? 'remote_egress' : []].flat(),
    constants: {
      target_count: cpus.length,
      targets: Array.from({ length: MAX_CPUS }, (_, index) => cpus[index] ?? 0),
      out_mac: output && macOf(output),
    },
    mapSizes: { cpus: Math.max(...cpus) + 1 },
    freshMaps: ['.bss', 'cpus', 'turn', 'output'],
    fill(loaded) {
      if (output)
        context.namespace.run(() => loaded.map('output').set(0, entry(output.index, loaded, 'remote_egress')));
      for (const cpu of new Set(cpus)) {
        loaded.map('cpus').set(cpu, entry(queueSize ?? DEFAULT_QUEUE_SIZE, loaded, remoteProgram));
      }
    },
  };
}

/** A devmap's or a cpumap's value: an interface index or a queue size, and a program's descriptor or 0. */
export function mapValue(first: number, descriptor: number): Uint8Array {
  return new Uint8Array(Uint32Array.of(first, descriptor).buffer);
}

function entry(first: number, loaded: LoadedObject, program: string | undefined): Uint8Array {
  return mapValue(first, program ? loaded.programDescriptor(program) : 0);
}

function macOf({ mac, name }: NetworkInterface): Buffer {
  const bytes = Buffer.from(mac?.replaceAll(':', '') ?? '', 'hex');
  if (bytes.length === 6) return bytes;
  throw new XdpchainError('BENCH_DEVICE', `${name} is not an Ethernet device, so it can't take redirected frames.`);
}

/** Whether a list such as `0,2-3` has the CPU. */
export function listHas(list: string, cpu: number): boolean {
  return list.split(',').some((range) => {
    const [first = 0, last = first] = range.split('-').map(Number);
    return cpu >= first && cpu <= last;
  });
}

function checkOnline(cpus: number[]): void {
  const online = readFileSync('/sys/devices/system/cpu/online', 'utf8').trim();
  const absent = cpus.find((cpu) => !listHas(online, cpu));
  if (absent !== undefined) throw new XdpchainError('USAGE', `CPU ${absent} is not online. Choose from ${online}.`);
}
