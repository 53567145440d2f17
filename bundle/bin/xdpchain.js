#!/usr/bin/env node
if (process.getBuiltinModule?.('node:fs').existsSync(new URL('../dist/index.js', import.meta.url))) {
  await import('@xdpchain/cli/bin');
} else {
  console.error(
    process.getBuiltinModule
      ? 'xdpchain has not been built. From a git URL, install it with scripts allowed; in a checkout, run scripts/setup.'
      : `xdpchain needs Node.js 20.19 or later, and this is ${process.version}.`,
  );
  process.exitCode = 1;
}
