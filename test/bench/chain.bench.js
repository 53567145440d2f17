// What chaining costs: per packet against a bare program and libxdp's dispatcher, and per command.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { BpfObject, Namespace, onCpu, swapXdp } from '@xdpchain/bpf';
import { openChain } from '@xdpchain/core';
import { buildFrame, createRig } from '@xdpchain/testing';
import { elapsed, interleave, report } from '../support/bench.js';
import { constant, DEBIAN_OBJECTS, portFilter } from '../support/programs.js';

const COMMAND = fileURLToPath(new URL('../../packages/cli/bin/xdpchain.js', import.meta.url));
const REPEAT = 200_000;
const PASS_AND_EMPTY_SLOT = 2 ** 31 + 2 ** 2;

const rig = createRig();
const host = rig.namespace();
const peer = rig.namespace();
const namespace = Namespace.open(host.name);
const pass = constant('XDP_PASS');
const frame = buildFrame();

// Everything that is compared is attached, since a program that is not pays a fixed cost for each test run.
async function attachedAlone(path, name, constants) {
  const program = (await BpfObject.open(path).load({ programs: { [name]: {} }, constants })).program(name);
  const { ifindex } = rig.link({ host, peer }).host;
  await namespace.run(() => swapXdp(ifindex, 'native', null, program));
  return program;
}

async function chainOf(object, count, { counters = false, called = false, end = rig.link({ host, peer }).host } = {}) {
  const chain = await openChain(end.name, end.namespace.chainOptions);
  process.env.XDPCHAIN_NO_INLINE = called ? '1' : '';
  await chain.change({ add: Array(count).fill({ object }), counters });
  return chain;
}

function libxdpSettings(slots) {
  const conf = Buffer.alloc(124);
  conf.set([236, 2, slots]);
  for (let slot = 0; slot < slots; slot++) conf.writeUInt32LE(PASS_AND_EMPTY_SLOT, 4 + slot * 4);
  return { conf };
}

function nanoseconds(program) {
  return onCpu(0, () => {
    const start = process.hrtime.bigint();
    const { returned } = program.testRun(frame, { repeat: REPEAT });
    if (returned !== 2) throw new Error(`A subject returned ${returned}, not XDP_PASS`);
    return Number(process.hrtime.bigint() - start) / REPEAT;
  });
}

async function perPacket() {
  const programs = {
    bare: await attachedAlone(pass, 'xdp_pass'),
    libxdp: await attachedAlone(`${DEBIAN_OBJECTS}/xdp-dispatcher.o`, 'xdp_dispatcher', libxdpSettings(10)),
    ten: (await chainOf(pass, 10)).openProgram(),
    full: (await chainOf(pass, 32)).openProgram(),
    parsing: (await chainOf(portFilter(), 10)).openProgram(),
    counted: (await chainOf(pass, 10, { counters: true })).openProgram(),
    called: (await chainOf(pass, 10, { called: true })).openProgram(),
  };
  const subjects = Object.entries(programs).map(([name, program]) => [name, () => nanoseconds(program)]);
  const ns = await interleave(Object.fromEntries(subjects), { rounds: 201 });
  const against = (a, b) => `${ns[a].toFixed(1)} ns against ${ns[b].toFixed(1)} ns`;
  report("Ten members against libxdp's empty dispatcher, packet rate", ns.libxdp / ns.ten, {
    atLeast: 2.5,
    detail: against('ten', 'libxdp'),
  });
  report('32 members against a bare program, time', ns.full / ns.bare, {
    atMost: 1.5,
    detail: against('full', 'bare'),
  });
  report('Ten members that each parse the packet', ns.parsing, { unit: 'ns' });
  report('Counters, for each member', (ns.counted - ns.ten) / 10, { unit: 'ns' });
  report('Calling instead of inlining, for each member', (ns.called - ns.ten) / 10, { unit: 'ns' });
}

async function perCommand() {
  const end = rig.link().host;
  const chain = await chainOf(portFilter(), 10, { end });
  const object = portFilter({ name: 'eleventh' });
  const add = async () => [await elapsed(() => chain.load(object)), await chain.remove('eleventh')][0];
  report('Adding a member to a chain of ten', (await interleave({ add }, { rounds: 21 })).add, {
    unit: 'ms',
    atMost: 50,
  });

  // Node.js reads extra certificates at every start, which would flatter the ratio.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined, LIBXDP_BPFFS: rig.bpffs };
  const node = (args) => () =>
    elapsed(() => {
      if (spawnSync(process.execPath, args, { env }).status !== 0) throw new Error(`node ${args.join(' ')} failed`);
    });
  const ms = await interleave(
    { idle: node(['-e', '0']), status: node([COMMAND, 'status', '--netns', end.namespace.name]) },
    { rounds: 31 },
  );
  report('xdpchain status against node -e 0, time', ms.status / ms.idle, {
    atMost: 2,
    detail: `${ms.status.toFixed(0)} ms against ${ms.idle.toFixed(0)} ms`,
  });
}

await perPacket();
await perCommand();
