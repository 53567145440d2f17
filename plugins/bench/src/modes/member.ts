import { definePlugin } from '@xdpchain/core';
import { createHandle, metricsOf } from './handle.js';
import { benchOptions } from './options.js';
import { objectOf, prepare } from './prepare.js';

/** The plugin without its commands, which add it to chains. */
export const member = definePlugin({
  package: new URL('../../package.json', import.meta.url),
  object: objectOf('basic'),
  priority: 50,
  actions: ['XDP_PASS'],
  options: benchOptions,
  prepare,
  api: createHandle,
  metrics: ({ api }) => metricsOf(api),
});
