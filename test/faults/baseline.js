/** What a fault must leave as it found it. Other programs load BPF objects too, so only the test's own are counted. */
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { expect, vi } from 'vitest';

const bpftool = (...args) =>
  JSON.parse(execFileSync('bpftool', ['-j', ...args], { encoding: 'utf8', maxBuffer: 1 << 28 }));

export const descriptorsOf = ({ child }) => readdirSync(`/proc/${child.pid}/fd`).length;

/** The programs and maps that are pinned in the rig's bpffs, and the dispatcher with its maps. */
export function kernelObjects(link) {
  const attached = link.attachedId();
  const isOurs = ({ pinned = [] }) => pinned.some((path) => path.startsWith(link.rig.bpffs));
  const programs = bpftool('-f', 'prog', 'show').filter((program) => isOurs(program) || program.id === attached);
  const maps = [
    ...bpftool('-f', 'map', 'show')
      .filter(isOurs)
      .map(({ id }) => id),
    ...programs.flatMap((p) => p.map_ids ?? []),
  ];
  return { programs: programs.map(({ id }) => id), maps };
}

export async function expectFreed(...collections) {
  const alive = (kind, key) => {
    const ours = new Set(collections.flatMap((objects) => objects[key]));
    expect(ours.size).toBeGreaterThan(0);
    return bpftool(kind, 'show').filter(({ id }) => ours.has(id));
  };
  const check = () => expect([...alive('prog', 'programs'), ...alive('map', 'maps')]).toEqual([]);
  await vi.waitFor(check, { interval: 200, timeout: 20_000 });
}

/** Takes the chain off, and checks that no pin, filter, program or map of it is left. */
export async function expectBaseline(link, ...earlier) {
  const last = kernelObjects(link);
  link.configure([]);
  await link.apply();
  expect([link.attachedId(), link.pins()]).toEqual([null, []]);
  expect((await link.namespace.run('tc', ['qdisc', 'show', 'dev', 'eth0'])).stdout).not.toContain('clsact');
  await expectFreed(last, ...earlier);
}
