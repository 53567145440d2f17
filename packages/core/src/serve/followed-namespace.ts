import { Namespace } from '@xdpchain/bpf';
import { XdpchainError } from '../errors.js';

/** Follows a namespace by its name, which may be deleted and given to another. An open one would never be freed. */
export class FollowedNamespace {
  readonly #name: string | undefined;
  readonly #onLinks: () => void;
  #open: { namespace: Namespace; unwatch(): void } | undefined;

  constructor(name: string | undefined, onLinks: () => void) {
    this.#name = name;
    this.#onLinks = onLinks;
    this.#adopt(Namespace.open(name));
  }

  get current(): Namespace | undefined {
    return this.#open?.namespace;
  }

  /** Tells whether the name now leads somewhere else. */
  refresh(): boolean {
    if (this.#name === undefined) return false;
    let found: Namespace | undefined;
    try {
      found = Namespace.open(this.#name);
      if (found.cookie === this.current?.cookie) return false;
      this.close();
      this.#adopt(found);
      return true;
    } catch (error) {
      if (!(error instanceof XdpchainError) || error.code !== 'NAMESPACE_NOT_FOUND') throw error;
      const wasOpen = this.#open !== undefined;
      this.close();
      return wasOpen;
    } finally {
      if (found !== this.current) found?.close();
    }
  }

  close(): void {
    this.#open?.unwatch();
    this.#open?.namespace.close();
    this.#open = undefined;
  }

  #adopt(namespace: Namespace): void {
    // Read now, so that it is still known after the namespace has been closed.
    void namespace.cookie;
    this.#open = { namespace, unwatch: namespace.watchInterfaces(this.#onLinks) };
  }
}
