import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { compileBpf, createRig } from '@xdpchain/testing';
import { expect, test, vi } from 'vitest';

const COMMAND = fileURLToPath(new URL('../bin/xdpchain-compile.js', import.meta.url));
const SOURCE = `#include <xdpchain/observer.h>
#include "verdict.h"
__attribute__((section("xdp"))) int decide(void *ctx) { return VERDICT; }`;

test('an object follows its headers, holds no path, and needs no clang once cached', (context) => {
  const rig = createRig(context);
  context.onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('XDG_CACHE_HOME', rig.directory);
  const source = rig.file('a b/decide.bpf.c', SOURCE);
  rig.file('a b/verdict.h', '#define VERDICT 1');
  const first = readFileSync(compileBpf(source));
  expect(first.includes('return VERDICT')).toBe(true);
  expect([rig.directory, process.cwd()].filter((path) => first.includes(path))).toEqual([]);
  rig.file('a b/verdict.h', '#define VERDICT 2');
  const second = compileBpf(source);
  expect(readFileSync(second)).not.toEqual(first);
  vi.stubEnv('PATH', '/nowhere');
  expect(compileBpf(source)).toBe(second);
  expect(() => compileBpf(source, { defines: { NEW: 1 } })).toThrow('Install clang');
});

test('the command compiles what it can and reports the rest', (context) => {
  const rig = createRig(context);
  const run = (...args) => spawnSync(process.execPath, [COMMAND, ...args], { cwd: rig.directory, encoding: 'utf8' });
  rig.file('good.bpf.c', 'int value = VALUE;');
  rig.file('broken.bpf.c', 'int value = ;');
  const result = run('-DVALUE=1', '-o', 'out', 'broken.bpf.c', 'absent.c', 'good.bpf.c');
  expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/c:1:13: error.*absent.c: no such file/s) });
  expect(readFileSync(`${rig.directory}/out/good.bpf.o`).toString('latin1', 1, 4)).toBe('ELF');
  expect([run().status, run('--what').status, run('--help').status]).toEqual([2, 2, 0]);
});
