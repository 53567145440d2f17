/** Makes seeded changes of every kind to eth0, and prints what they left behind. Run inside the test's namespace. */
import { readdirSync, writeFileSync } from 'node:fs';
import { openChain } from '@xdpchain/core';
import fc from 'fast-check';
import { firewall, object } from '../support/configured.js';

const [count, list] = process.argv.slice(2);
const descriptors = () => readdirSync('/proc/self/fd').length;
const [first, ...others] = ['a', 'b', 'c', 'd'].map((name) => object(name));
const chain = await openChain('eth0');
const seen = { programs: new Set(), maps: new Set() };

/** Each leaves the firewall's rule for the blocked port in force. */
const CHANGES = {
  toggleMember(number) {
    const member = others[number % others.length];
    const isThere = chain.status().programs.some(({ name }) => name === member.name);
    return chain.change(isThere ? { remove: [member.name] } : { add: [{ ...member, priority: number % 100 }] });
  },
  replaceMember: (number) => chain.change({ add: [{ ...first, replace: true, priority: number % 100 }] }),
  toggleCounters: () => chain.change({ counters: !chain.status().counters }),
  reorder: (number) => chain.change({ exactly: [firewall(), { ...first, priority: 100 + number }] }),
  changeRules(number) {
    const rules = [{ action: 'drop', proto: 'tcp', dport: 1 + (number % 1000) }];
    return chain.change({ add: [{ ...firewall({ rules, allowReplies: number % 2 === 0 }), replace: true }] });
  },
  changeList(number) {
    writeFileSync(list, `198.51.100.${number % 256}\n`);
    return chain.change({ add: [{ ...firewall({ blocklists: [list] }), replace: true }] });
  },
  async fail() {
    const bad = { ...object('bad'), constants: { nonesuch: 1 } };
    const error = await chain.change({ exactly: [object('fine'), bad] }).then(() => undefined, String);
    if (!error?.includes('nonesuch')) throw new Error(`Expected a refusal, not ${error}`);
  },
};

async function change(kind, number) {
  // Called members take another path through every change than inlined ones.
  process.env.XDPCHAIN_NO_INLINE = number % 16 === 0 ? '1' : '0';
  await CHANGES[kind](number);
  const { id, programs } = chain.status();
  for (const member of [undefined, ...programs.map((program) => program.id)]) {
    const program = chain.openProgram(member);
    seen.programs.add(member ?? id);
    for (const map of program.info().mapIds) seen.maps.add(map);
    program.close();
  }
}

// The first of each kind may open what stays open, such as the thread pool's descriptors.
for (const kind of Object.keys(CHANGES)) await change(kind, 1);
const before = descriptors();
const kinds = ['toggleMember', 'toggleMember', 'replaceMember', 'toggleCounters', ...Object.keys(CHANGES)];
const steps = fc.sample(fc.noBias(fc.tuple(fc.constantFrom(...kinds), fc.nat())), { seed: 1, numRuns: Number(count) });
for (const [kind, number] of steps) await change(kind, number);
const leakedDescriptors = descriptors() - before;
await chain.close();
console.log(JSON.stringify({ leakedDescriptors, programs: [...seen.programs], maps: [...seen.maps] }));
