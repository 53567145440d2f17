import { type Descriptor, native } from '@xdpchain/native';

/** Owns one descriptor. `close()` is repeatable, and any other use after it throws. */
export class Handle implements Disposable {
  /** @alpha */
  readonly descriptor: Descriptor;

  /** @alpha */
  constructor(descriptor: Descriptor) {
    this.descriptor = descriptor;
  }

  /** The descriptor's number, to store in a map. It is valid until `close()`. */
  get fd(): number {
    return this.descriptor.fd;
  }

  close(): void {
    this.descriptor.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** A map, program or link. */
export class Pinnable extends Handle {
  /** Keeps the object alive under a path in a bpffs, until that is unlinked. */
  pin(path: string): void {
    native.objectPin(this.descriptor, path);
  }
}
