// Programs that nobody here wrote give the same verdicts, bytes and maps in a chain as alone.
import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { AttachType, BpfObject, MapType, Opcode, onCpu, ProgramType } from '@xdpchain/bpf';
import { ACTIONS, openSandbox } from '@xdpchain/core';
import { buildArp, buildFragments, buildFrame, buildPacket, needsFile } from '@xdpchain/testing';
import { afterEach, expect, test, vi } from 'vitest';
import { isChainable } from '../../packages/core/dist/member/select.js';
import { DEBIAN_OBJECTS, portFilter } from '../support/programs.js';

const COMPARED_MAPS = [MapType.array, MapType.percpu_array, MapType.hash, MapType.percpu_hash];
const LARGEST_COMPARED = 65_536;

const FRAMES = [
  ...['192.0.2.7', '2001:db8::7'].flatMap((src) =>
    ['udp', 'tcp', src.includes(':') ? 'icmpv6' : 'icmp'].flatMap((proto) =>
      [[], [100], [100, 200]].flatMap((vlans) =>
        [0, 1, 1200].map((size) => buildFrame({ src, proto, vlans, payload: Buffer.alloc(size, 0x5a) })),
      ),
    ),
  ),
  ...buildFragments({ payload: Buffer.alloc(2000) }, 1000),
  buildFrame({ proto: 4, payload: buildPacket({}) }),
  buildFrame({ ipOptions: Buffer.from([1, 1, 1, 1]) }),
  buildFrame({ src: '2001:db8::7', extensions: ['hop-by-hop'] }),
  buildArp({}),
  ...[14, 20, 34, 38].map((length) => buildFrame({ proto: 'tcp' }).subarray(0, length)),
];

function programsIn(folder) {
  return readdirSync(folder)
    .filter((name) => name.endsWith('.o'))
    .flatMap((name) => {
      const object = join(folder, name);
      const { programs, maps } = BpfObject.open(object);
      const mapSizes = Object.fromEntries(maps.flatMap(({ name, maxEntries }) => (maxEntries ? [] : [[name, 2]])));
      return programs.filter(isChainable).map(({ name: program }) => ({ object, program, mapSizes }));
    });
}

/** Undefined for a program that the kernel refuses even alone. */
function loadAlone({ object, program, mapSizes }) {
  const programs = { [program]: { type: ProgramType.xdp, expectedAttachType: AttachType.xdp } };
  return BpfObject.open(object)
    .load({ programs, mapSizes })
    .catch(() => undefined);
}

function runAlone(program, frame) {
  const result = program.testRun(frame);
  return { verdict: ACTIONS[result.returned] ?? 'XDP_UNKNOWN', frame: result.frame };
}

/** Such a program's bytes differ from run to run, so only its verdicts and lengths are compared. */
const readsClockOrDice = ({ code, src, imm }) => code === Opcode.call && src === 0 && [5, 7].includes(imm);
const isCompared = ({ info }) => COMPARED_MAPS.includes(info.type) && info.maxEntries <= LARGEST_COMPARED;
const contentsOf = (map) => Buffer.concat([...map.rawBatches()].map(({ values }) => values)).toString('base64');

/** Gives the program's placement, or `refused`. */
async function compare(subject, { called }) {
  const title = `${subject.program} of ${basename(subject.object)}${called ? ', called' : ''}`;
  vi.stubEnv('XDPCHAIN_NO_INLINE', called ? '1' : '');
  const [alone, sandbox] = [await loadAlone(subject), await openSandbox()];
  const add = [
    { object: portFilter(), priority: 1 },
    { ...subject, name: 'subject', priority: 2, actions: ['XDP_PASS'] },
    { object: portFilter(), priority: 3 },
  ];
  try {
    if (!alone) {
      await expect(sandbox.change({ add }), title).rejects.toMatchObject({
        code: expect.stringMatching(/^(VERIFIER_REFUSED|LOAD_FAILED|PERMISSION_DENIED)$/),
      });
      return 'refused';
    }
    await sandbox.change({ add, counters: true });
    const repeats = !alone.code(subject.program).instructions.some(readsClockOrDice);
    const seen = ({ verdict, frame }) => [verdict, repeats ? frame.toString('hex') : frame.length];
    onCpu(0, () => {
      for (const frame of FRAMES) {
        expect(seen(sandbox.run(frame)), title).toEqual(seen(runAlone(alone.program(subject.program), frame)));
      }
    });
    for (const [name, map] of [...alone.maps].filter(([, each]) => repeats && isCompared(each))) {
      const chained = sandbox.openMap('subject', name);
      expect(contentsOf(chained) === contentsOf(map), `${title}: map ${name}`).toBe(true);
      chained.close();
    }
    return sandbox.status().programs[1].placement;
  } finally {
    alone?.close();
    await sandbox.close();
  }
}

async function compareAll(folder) {
  const placements = [];
  for (const subject of programsIn(folder)) {
    const placement = await compare(subject, { called: false });
    if (placement === 'inline') await compare(subject, { called: true });
    placements.push({ ...subject, placement });
  }
  return placements;
}

afterEach(() => vi.unstubAllEnvs());

test("Debian's libxdp1 objects", async () => {
  const loadable = (await compareAll(DEBIAN_OBJECTS)).filter(({ placement }) => placement !== 'refused');
  expect(loadable.length).toBeGreaterThan(10);
  expect(loadable.filter(({ placement }) => placement !== 'inline')).toEqual([]);
});

test('the objects in XDPCHAIN_TEST_OBJECTS', { timeout: 600_000 }, async (context) => {
  const placements = await compareAll(
    needsFile(context, process.env.XDPCHAIN_TEST_OBJECTS, 'a folder of XDP objects in XDPCHAIN_TEST_OBJECTS'),
  );
  const others = placements.filter(({ placement }) => placement !== 'inline');
  for (const { object, program, placement } of others) console.log(`${placement}: ${program} of ${basename(object)}`);
  console.log(`${placements.length - others.length} of ${placements.length} programs are inlined`);
  expect(others.length).toBeLessThan(placements.length);
});
