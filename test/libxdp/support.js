import { existsSync, readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { ACTIONS, openChain } from '@xdpchain/core';
import { clean } from '@xdpchain/core/internal';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect } from 'vitest';

export const fixture = (name, options) => compileBpf(new URL(`fixtures/${name}.bpf.c`, import.meta.url), options);
export const MEMBERS = fixture('members');
export const member = (program, settings) => ({ object: MEMBERS, program, ...settings });

/** An interface with a chain handle on it, and the ways in which the tests look at it. */
export async function setUp(context, options = { engine: 'libxdp' }, rig = createRig(context)) {
  const { host } = rig.link({ addresses: false });
  const { namespace, name } = host;
  const open = async (more) => {
    const chain = await openChain(name, { ...namespace.chainOptions, ...more });
    context.onTestFinished(() => chain.close());
    return chain;
  };
  const chain = await open(options);
  const list = (folder) => (existsSync(`${rig.bpffs}/${folder}`) ? readdirSync(`${rig.bpffs}/${folder}`).sort() : []);

  /** Runs one of libxdp's tools, which must succeed. */
  const tool = async (command, verb, ...args) => {
    // An xdp-filter that is not installed has its objects beside it.
    const isBeside = command.endsWith('/xdp-filter') && existsSync(`${dirname(command)}/xdpfilt_alw_eth.o`);
    const env = isBeside ? { LIBXDP_OBJECT_PATH: dirname(command) } : {};
    const result = await namespace.run(command, [verb, ...args], { env });
    expect(result.code, `${command} ${verb}: ${result.stderr}`).toBe(0);
    return result.stdout;
  };

  return {
    rig,
    host,
    chain,
    open,
    list,
    tool,
    clean: (more) => clean({ ...namespace.chainOptions, ...more }),
    names: () => chain.status().programs.map((program) => program.name),
    /** What ran, and the verdict, for a frame whose first byte is `kind`. */
    run(kind = 0) {
      const program = chain.openProgram();
      try {
        const { returned, frame } = program.testRun(Buffer.concat([Buffer.from([kind])], 64));
        return { verdict: ACTIONS[returned], trail: frame.toString('latin1', 16, 16 + frame[14]), frame };
      } finally {
        program.close();
      }
    },
    /** The first value of a member's map. */
    read(ref, mapName = 'seen') {
      const map = chain.openMap(ref, mapName);
      try {
        return map.get(0);
      } finally {
        map.close();
      }
    },
    /** libxdp's folder must hold the running dispatcher's pins, and nothing else. */
    expectPins(slots) {
      const folder = `dispatch-${host.ifindex}-${chain.status().id}`;
      expect(list('xdp')).toEqual(slots ? [folder] : []);
      const pins = Array.from({ length: slots }, (_, slot) => [`prog${slot}-link`, `prog${slot}-prog`]);
      expect(list(`xdp/${folder}`)).toEqual(pins.flat());
    },
  };
}
