import { defineConfig } from 'vitest/config';

// Emulation is some 30 times slower, so a guest also runs all its files in one process.
const emulated = Boolean(process.env.XDPCHAIN_GUEST);
const timeout = emulated ? 300_000 : 60_000;

export default defineConfig({
  test: {
    include: ['{native,packages/*,plugins/*}/test/**/*.test.js', 'test/**/*.test.js'],
    pool: 'forks',
    maxWorkers: emulated ? 1 : 2,
    isolate: !emulated,
    testTimeout: timeout,
    hookTimeout: timeout,
    expect: { poll: { timeout: timeout / 6, interval: emulated ? 250 : 20 } },
    // Node.js loads the built code itself, as it does for users: once, and untransformed.
    server: { deps: { external: [/\/dist\//, /\.node$/] } },
  },
});
