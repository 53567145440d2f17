import { emitKeypressEvents, type Key } from 'node:readline';
import type { InterfaceRates } from './meter.js';
import { renderScreen } from './render.js';

/** The alternate screen, no cursor and no wrapping; and back. */
const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';

const { stdin, stdout } = process;

/** Takes over the terminal until `close()`. */
export class Screen {
  #interfaces: InterfaceRates[] = [];
  #title = '';
  #scroll = 0;

  constructor(readonly quit: () => void) {
    stdout.on('resize', this.#draw).on('error', quit).write(ENTER);
    if (!stdin.isTTY) return;
    emitKeypressEvents(stdin);
    stdin.setRawMode(true).on('keypress', this.#press).on('error', quit).resume();
  }

  show(interfaces: InterfaceRates[], title: string): void {
    [this.#interfaces, this.#title] = [interfaces, title];
    this.#draw();
  }

  close(): void {
    stdout.off('resize', this.#draw).write(LEAVE);
    if (stdin.isTTY) stdin.off('keypress', this.#press).setRawMode(false).pause();
  }

  readonly #draw = (): void => {
    const size = { columns: stdout.columns || 80, rows: stdout.rows || 24 };
    const frame = { ...size, colour: !process.env.NO_COLOR, title: this.#title };
    const [lines, scroll] = renderScreen(this.#interfaces, frame, this.#scroll);
    this.#scroll = scroll;
    const rest = lines.length < size.rows ? '\r\n\x1b[J' : '';
    stdout.write(`\x1b[H${lines.map((line) => `\x1b[2K${line}`).join('\r\n')}${rest}`);
  };

  readonly #press = (_text: string, { name = '', ctrl }: Key): void => {
    if (name === 'q' || name === 'escape' || (ctrl && (name === 'c' || name === 'd'))) this.quit();
    const page = stdout.rows - 2;
    const steps: Record<string, number> = { up: -1, k: -1, down: 1, j: 1, pageup: -page, pagedown: page, space: page };
    this.#scroll += steps[name] ?? 0;
    this.#draw();
  };
}
