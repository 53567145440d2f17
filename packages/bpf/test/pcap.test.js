import { execFileSync } from 'node:child_process';
import { compilePcapFilter } from '@xdpchain/bpf';
import { expect, test } from 'vitest';

test('compiles as tcpdump does', async () => {
  const expression = 'tcp port 443 or net 2001:db8::/32';
  const listing = execFileSync('tcpdump', ['-ddd', '-y', 'EN10MB', expression], { encoding: 'utf8', stdio: 'pipe' });
  const compiled = await compilePcapFilter(expression);
  expect(compiled.map(({ code, jt, jf, k }) => `${code} ${jt} ${jf} ${k}`)).toEqual(
    listing.trim().split('\n').slice(1),
  );
});

test.for([
  ['port', /syntax error/],
  ['port 70000', /illegal port number 70000/],
  ['tcp\0', /NUL/],
])('refuses %j', async ([expression, message]) => {
  await expect(compilePcapFilter(expression)).rejects.toMatchObject({
    code: 'FILTER_INVALID',
    message: expect.stringMatching(message),
  });
});

test('libpcap is loaded only when a filter is compiled', () => {
  const script = `
    import { readFileSync } from 'node:fs';
    import { compilePcapFilter, possibleCpus } from '@xdpchain/bpf';
    const loaded = () => readFileSync('/proc/self/maps', 'utf8').includes('libpcap');
    possibleCpus();
    const before = loaded();
    await compilePcapFilter('udp');
    console.log(before, loaded());`;
  const output = execFileSync(process.execPath, ['--input-type=module', '-e', script], { cwd: import.meta.dirname });
  expect(String(output)).toBe('false true\n');
});
