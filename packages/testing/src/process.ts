import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';

export interface RunOptions {
  /** Added to the rig's environment; `undefined` removes a variable. */
  env?: Record<string, string | undefined>;
  cwd?: string;
  /** Written to standard input, which is then closed. */
  input?: string | Uint8Array;
}

export interface RunResult {
  /** Null if a signal ended the command. */
  code: number | null;
  stdout: string;
  stderr: string;
}

/** A command that runs in the background. The rig kills it on closing. */
export class RunningCommand {
  readonly child: ChildProcessWithoutNullStreams;
  /** Settles when the command has ended, whatever its exit status. */
  readonly done: Promise<RunResult>;
  stdout = '';
  stderr = '';

  /** @internal */
  constructor(command: string, args: string[], { env, cwd, input }: RunOptions) {
    this.child = spawn(command, args, { env: { ...process.env, ...env }, cwd });
    for (const stream of ['stdout', 'stderr'] as const) {
      this.child[stream].setEncoding('utf8').on('data', (text: string) => {
        this[stream] += text;
      });
    }
    // A command may end without reading its input.
    this.child.stdin.on('error', () => {}).end(input);
    this.done = new Promise((resolve, reject) => {
      this.child.on('error', reject).on('close', (code) => resolve({ code, stdout: this.stdout, stderr: this.stderr }));
    });
  }

  /** Waits for `pattern` on either output stream, and fails if the command ends without it. */
  waitFor(pattern: string | RegExp): Promise<void> {
    const holds = (text: string) => (typeof pattern === 'string' ? text.includes(pattern) : text.search(pattern) >= 0);
    return new Promise((resolve, reject) => {
      const check = () => {
        if (!holds(this.stdout) && !holds(this.stderr)) return;
        this.child.stdout.off('data', check);
        this.child.stderr.off('data', check);
        resolve();
      };
      this.child.stdout.on('data', check);
      this.child.stderr.on('data', check);
      check();
      this.done.then(({ code, stderr }) => {
        reject(new Error(`The command ended (${code}) without printing ${pattern}:\n${stderr}`));
      }, reject);
    });
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<RunResult> {
    this.child.kill(signal);
    return this.done;
  }
}
