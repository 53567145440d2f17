import { memberKey } from '@xdpchain/core';
import type { Member } from '../options.js';

/** Names for the numbers in records. It remembers members and interfaces that have since gone. */
export class Names {
  readonly #members = new Map<number, string | null>([[0, null]]);
  readonly #interfaces = new Map<number, string>();

  constructor(private readonly own: Member) {
    this.#interfaces.set(own.interface.index, own.interface.name);
    this.#learnMembers();
  }

  member(key: number): string | null {
    if (!this.#members.has(key)) {
      this.#members.set(key, '(removed)');
      this.#learnMembers();
    }
    return this.#members.get(key) ?? null;
  }

  interface(ifindex: number): string {
    if (!this.#interfaces.has(ifindex)) {
      this.#interfaces.set(ifindex, `#${ifindex}`);
      for (const link of this.own.namespace.interfaces()) this.#interfaces.set(link.index, link.name);
    }
    return this.#interfaces.get(ifindex) as string;
  }

  #learnMembers(): void {
    for (const { name } of this.own.status().programs) this.#members.set(memberKey(name), name);
  }
}
