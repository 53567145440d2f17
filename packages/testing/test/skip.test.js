import { createRig, needs, needsFile } from '@xdpchain/testing';
import { expect, test, vi } from 'vitest';

test('where VLANs are reported, one can be made', async (context) => {
  await needs(context, 'vlan');
  const { host } = createRig(context).link();
  host.namespace.ip(`link add link ${host.name} name tagged type vlan id 7`);
  expect(host.namespace.ip('-d link show tagged')).toContain('802.1Q id 7');
});

test('a skip names a known feature or an input', async () => {
  const context = { skip: vi.fn() };
  await expect(needs(context, 'luck')).rejects.toThrow('Unknown feature luck');
  expect(needsFile(context, process.execPath)).toBe(process.execPath);
  needsFile(context, undefined, 'a peer');
  expect(context.skip.mock.calls).toEqual([['missing input: a peer']]);
});
