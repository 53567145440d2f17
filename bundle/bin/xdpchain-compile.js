#!/usr/bin/env node
await import(new URL('../bin/xdpchain-compile.js', import.meta.resolve('@xdpchain/testing')));
