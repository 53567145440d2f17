import { type FSWatcher, realpathSync, statSync, watch } from 'node:fs';
import { dirname } from 'node:path';

const POLL_MILLISECONDS = 2000;
/** With many files, polls are spaced so that their cost stays the same. */
const MILLISECONDS_PER_FILE = 10;
const SETTLE_MILLISECONDS = 100;

function fingerprint(path: string): string {
  try {
    const { dev, ino, size, mtimeNs, ctimeNs } = statSync(path, { bigint: true });
    return `${dev} ${ino} ${size} ${mtimeNs} ${ctimeNs}`;
  } catch (error) {
    return String((error as NodeJS.ErrnoException).code);
  }
}

/** For what may be missing, or over the limit of watches. Polling covers both. */
function orNothing<Item>(get: () => Item): Item[] {
  try {
    return [get()];
  } catch {
    return [];
  }
}

/**
 * Tells when files have changed and then stayed the same for a moment.
 *
 * It asks what each path leads to now, which sees an editor's rename, a swapped symlink anywhere on the path, a folder
 * that is made again and a network file system alike. inotify follows an inode, and misses each of those in some way,
 * so it only brings the next look forward.
 */
export class FileWatcher {
  readonly #onChange: () => void;
  #seen = new Map<string, string>();
  #folders: FSWatcher[] = [];
  #settling = false;
  #isHurried = false;
  #timer: NodeJS.Timeout;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
    this.#timer = setTimeout(() => this.#poll(), POLL_MILLISECONDS);
  }

  /** Watches exactly these. Call it before reading them, so that no change falls in between. */
  watch(paths: Iterable<string>): void {
    this.#seen = new Map([...paths].map((path) => [path, this.#seen.get(path) ?? fingerprint(path)]));
    this.#watchFolders([...this.#seen.keys()]);
  }

  /** Takes the files as they are now for known, because they are about to be read. */
  acknowledge(): void {
    this.#refresh();
    this.#settling = false;
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#watchFolders([]);
  }

  #watchFolders(paths: string[]): void {
    for (const watcher of this.#folders) watcher.close();
    const folders = new Set(paths.flatMap((path) => [path, ...orNothing(() => realpathSync(path))]).map(dirname));
    this.#folders = [...folders].flatMap((folder) =>
      orNothing(() => watch(folder, () => this.#hurry()).on('error', () => {})),
    );
  }

  #hurry(): void {
    if (this.#isHurried || this.#settling) return;
    this.#isHurried = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#poll(), SETTLE_MILLISECONDS);
  }

  #refresh(): boolean {
    let changed = false;
    for (const [path, before] of this.#seen) {
      const now = fingerprint(path);
      changed ||= now !== before;
      this.#seen.set(path, now);
    }
    return changed;
  }

  #poll(): void {
    const changed = this.#refresh();
    const settled = this.#settling && !changed;
    this.#settling = changed;
    this.#isHurried = false;
    const pause = Math.max(POLL_MILLISECONDS, this.#seen.size * MILLISECONDS_PER_FILE);
    this.#timer = setTimeout(() => this.#poll(), changed ? SETTLE_MILLISECONDS : pause);
    if (settled) this.#onChange();
  }
}
