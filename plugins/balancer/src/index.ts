import { definePlugin } from '@xdpchain/core';
import { createApi } from './api.js';
import { commands } from './commands.js';
import { doctor } from './doctor.js';
import { followRoutes } from './follow-routes.js';
import { monitorHealth } from './health/monitor.js';
import { options } from './options.js';
import { prepare } from './prepare.js';
import { metricsOf } from './status.js';

export type { Balancer, BalancerEvents } from './api.js';
export type { BackendRef, BackendRefs, ServiceChange, ServiceRef } from './edits.js';
export type { BackendOptions, BalancerOptions, ServiceOptions } from './options.js';
export type { BackendStatus, BalancerStatus, ServiceStatus } from './status.js';

export default definePlugin({
  package: new URL('../package.json', import.meta.url),
  object: new URL('balancer.bpf.o', import.meta.url),
  program: 'balancer',
  priority: 40,
  options,
  prepare,
  api: createApi,
  services: { health: monitorHealth, routes: followRoutes },
  metrics: ({ api }) => metricsOf(api.status()),
  doctor,
  commands,
});
