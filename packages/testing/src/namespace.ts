import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import { createRequire } from 'node:module';
import { Server, Socket } from 'node:net';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { RunningCommand, type RunOptions, type RunResult } from './process.js';
import type { SocketReply, SocketRequest } from './socket-maker.js';

type AnySocket = UdpSocket | Server | Socket;

/** To load a program, `ip` makes folders in the first bpffs that it finds, which may be any rig's. Here it mounts its own. */
const OWN_BPFFS_FOR_IP = { TC_BPF_MNT: '/sys/fs/bpf' };

/** A throwaway network namespace. Its commands and sockets end when the rig closes. */
export class TestNamespace {
  /** For `openChain`: this namespace and the rig's bpffs. */
  readonly chainOptions: { netns: string; bpffs: string };
  readonly #cleanUps: (() => void)[] = [];
  #socketMaker: ChildProcess | undefined;
  #requests = 0;

  /** @internal */
  constructor(
    readonly name: string,
    bpffs: string,
  ) {
    this.chainOptions = { netns: name, bpffs };
  }

  /** Runs `ip` here and returns its output; throws if it fails. One string is split at spaces. */
  ip(...args: string[]): string {
    const words = args.length === 1 ? args.join('').split(' ') : args;
    const env = { ...process.env, ...OWN_BPFFS_FOR_IP };
    return execFileSync('ip', ['-n', this.name, ...words], { env, encoding: 'utf8', stdio: 'pipe' });
  }

  /** Runs a command here, to its end. A failure shows in `code`, and does not throw. */
  run(command: string, args: string[] = [], options: RunOptions = {}): Promise<RunResult> {
    return this.start(command, args, options).done;
  }

  start(command: string, args: string[] = [], options: RunOptions = {}): RunningCommand {
    const env = { ...OWN_BPFFS_FOR_IP, LIBXDP_BPFFS: this.chainOptions.bpffs, ...options.env };
    const running = new RunningCommand('ip', ['netns', 'exec', this.name, command, ...args], { ...options, env });
    this.#cleanUps.push(() => running.child.kill('SIGKILL'));
    return running;
  }

  /** Runs the `xdpchain` command here, to its end. */
  xdpchain(args: string[], options?: RunOptions): Promise<RunResult> {
    return this.startXdpchain(args, options).done;
  }

  startXdpchain(args: string[], options?: RunOptions): RunningCommand {
    const script = findCommandScript();
    return script ? this.start(process.execPath, [script, ...args], options) : this.start('xdpchain', args, options);
  }

  /** A UDP socket bound here. Port 0 takes a free one. */
  udp(address: string, port = 0): Promise<UdpSocket> {
    return this.#makeSocket({ kind: 'udp', address, port });
  }

  /** A TCP server that listens here. */
  listen(address: string, port = 0): Promise<Server> {
    return this.#makeSocket({ kind: 'listen', address, port });
  }

  /** A TCP connection from here. After `timeout` milliseconds it fails with ETIMEDOUT. */
  connect(
    address: string,
    port: number,
    options: { localAddress?: string; localPort?: number; timeout?: number } = {},
  ): Promise<Socket> {
    return this.#makeSocket({ kind: 'connect', address, port, ...options });
  }

  /** @internal */
  release(): void {
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }

  #makeSocket<Made extends AnySocket>(request: Omit<SocketRequest, 'id'>): Promise<Made> {
    const maker = this.#socketMaker ?? this.#startSocketMaker();
    const id = this.#requests++;
    return new Promise((resolve, reject) => {
      let socket: Made;
      const onExit = () => reject(new Error(`The namespace ${this.name} closed before its socket was ready`));
      const onReply = (reply: SocketReply, handle: unknown) => {
        if (reply.id !== id) return;
        if (!reply.last) {
          socket = handle as Made;
          this.#own(socket);
          return;
        }
        maker.off('message', onReply).off('exit', onExit);
        if (reply.error) reject(Object.assign(new Error(reply.error.message), reply.error));
        else resolve(socket);
      };
      maker
        .on('message', onReply)
        .on('exit', onExit)
        .send({ id, ...request });
    });
  }

  #startSocketMaker(): ChildProcess {
    const script = fileURLToPath(new URL('socket-maker.js', import.meta.url));
    const maker = spawn('ip', ['netns', 'exec', this.name, process.execPath, script], {
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    this.#cleanUps.push(() => maker.kill('SIGKILL'));
    this.#socketMaker = maker.setMaxListeners(0);
    return maker;
  }

  #own(socket: AnySocket): void {
    if (socket instanceof Server) socket.on('connection', (accepted) => this.#own(accepted));
    this.#cleanUps.push(() => {
      try {
        if (socket instanceof Socket) socket.destroy();
        else socket.close();
      } catch {
        // The test has closed it.
      }
    });
  }
}

/** The command of the project under test, where it has one; otherwise the one on the PATH is used. */
function findCommandScript(): string | undefined {
  for (const base of [import.meta.url, join(process.cwd(), 'package.json')]) {
    try {
      return join(dirname(createRequire(base).resolve('@xdpchain/cli/package.json')), 'bin', 'xdpchain.js');
    } catch {
      // Try the next place.
    }
  }
  return undefined;
}
