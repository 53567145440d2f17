/** What the man page and the Markdown reference say about all commands. */

export const INTRODUCTION = [
  'Results go to stdout and logs to stderr. With `--json`, a report is one object and a stream is one object a line.',
  'A command that stays in the foreground prints a line holding `ready` on stderr once it is attached. On SIGINT or ' +
    'SIGTERM it prints its summary, takes off what it added and exits 0; `serve` leaves its chains running.',
];

export const ENVIRONMENT: [string, string][] = [
  ['LIBXDP_BPFFS', 'Where the bpffs is mounted, instead of /sys/fs/bpf'],
  ['LIBXDP_SKIP_DISPATCHER', 'With 1, `load` attaches a single program directly, as xdp-loader does'],
  ['XDPCHAIN_PLUGIN_PATH', 'Folders whose node_modules hold plugins, separated by colons'],
  ['NO_COLOR', 'Turns off the colours of `top`'],
];

export const EXIT_STATUSES: [string, string][] = [
  ['0', 'Success'],
  ['1', 'Any failure but bad usage'],
  ['2', 'Bad usage'],
];

export const sentence = (text: string): string => (/[.!?]$/.test(text) ? text : `${text}.`);
