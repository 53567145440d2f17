/** What a fault must leave as it found it. Other programs load BPF objects too, so only the test's own are counted. */
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { mapsOfProgram, surviving } from '../support/witness.js';

export const descriptorsOf = ({ child }) => readdirSync(`/proc/${child.pid}/fd`).length;

/** The IDs of the pins that are of this kind. */
const pinnedIds = (kind, paths) =>
  paths.flatMap((path) => JSON.parse(spawnSync('bpftool', ['-j', kind, 'show', 'pinned', path]).stdout).id ?? []);

/** The programs and maps that are pinned in the rig's bpffs, and the dispatcher with its maps. */
export function kernelObjects(link) {
  const paths = readdirSync(link.rig.bpffs, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name));
  const programs = [...pinnedIds('prog', paths), link.attachedId()].filter((id) => id !== null);
  return { programs, maps: [...pinnedIds('map', paths), ...programs.flatMap(mapsOfProgram)] };
}

export async function expectFreed(...collections) {
  const alive = (kind, key) => {
    const ours = new Set(collections.flatMap((objects) => objects[key]));
    expect(ours.size).toBeGreaterThan(0);
    return surviving(kind, ours).map((id) => `${kind} ${id}`);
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
