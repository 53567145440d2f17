/** Decides which members are inlined and which are called, within the kernel's limits for one program. */
import { XdpchainError } from '../errors.js';
import { STACK_BYTES } from './analysis.js';
import { OBSERVER_EXTRA_STACK, type Part } from './linker.js';

/** A function may tail-call only with under 256 bytes of stack below it, and frames are rounded up to 32. */
const STACK_BELOW_TAIL_CALLS = 224;
const MOST_TAIL_CALLS = 33;

/** Budgets for the inlined code, each with room left for the dispatcher's own needs. */
const BUDGETS = [
  { reason: 'jumps reach only 32,767 instructions', limit: 28_000, cost: ({ code }: Part) => code.mainLength },
  { reason: 'a program may use 64 maps', limit: 62, cost: ({ code }: Part) => code.maps.length },
  { reason: 'a program may have 256 functions', limit: 220, cost: ({ code }: Part) => code.functionStarts.length - 1 },
  { reason: 'the verifier takes a million steps', limit: 900_000, cost: ({ code }: Part) => code.complexity },
];

const stackNeed = ({ code }: Part) => code.stackBytes + (code.contextRegister ? 0 : 8);

export function costliest(parts: Part[], cost: (part: Part) => number): Part | undefined {
  return parts.toSorted((a, b) => cost(b) - cost(a))[0];
}

function checkObservers(observers: Part[], hasCalls: boolean): void {
  const room = (hasCalls ? STACK_BELOW_TAIL_CALLS : STACK_BYTES) - OBSERVER_EXTRA_STACK;
  for (const { member, code } of observers) {
    const tooDeep = `it uses ${code.stackBytes} bytes of stack, and this chain has room for ${room}`;
    const obstacle = code.obstacle ?? (code.stackBytes > room ? tooDeep : undefined);
    if (obstacle)
      throw new XdpchainError('CHAIN_LIMIT', `The observer of ${member.name} can't join the chain: ${obstacle}.`);
  }
}

function checkTailCalls(called: Part[]): void {
  const least = called.length + called.filter(({ code }) => code.makesTailCalls).length;
  if (least <= MOST_TAIL_CALLS) return;
  throw new XdpchainError(
    'CHAIN_LIMIT',
    `The kernel allows a packet ${MOST_TAIL_CALLS} tail calls, and this chain needs at least ${least}: one for each ` +
      "member that can't be inlined, and those that members make themselves. Remove such a member.",
  );
}

/** Gives the members to call, in the chain's order, each with the reason. `refused` are known not to inline. */
export function chooseCalled(deciders: Part[], observers: Part[], refused: Map<Part, string>): Map<Part, string> {
  const reasons = new Map(refused);
  const inlined = () => deciders.filter((part) => !reasons.has(part));
  for (const part of inlined()) {
    const obstacle = part.code.obstacle ?? (stackNeed(part) > STACK_BYTES ? 'it fills the stack' : undefined);
    if (obstacle) reasons.set(part, obstacle);
  }
  for (const { reason, limit, cost } of BUDGETS) {
    const total = () => [...inlined(), ...observers].reduce((sum, part) => sum + cost(part), 0);
    while (inlined().length > 0 && total() > limit) reasons.set(costliest(inlined(), cost) as Part, reason);
  }
  for (const part of reasons.size > 0 ? inlined() : []) {
    if (stackNeed(part) > STACK_BELOW_TAIL_CALLS) reasons.set(part, 'its stack would lie below a tail call');
  }
  const called = deciders.filter((part) => reasons.has(part));
  checkObservers(observers, called.length > 0);
  checkTailCalls(called);
  return new Map(called.map((part) => [part, reasons.get(part) as string]));
}
