/** The handle that `chain.use(balancer)` returns. */
import { EventEmitter } from 'node:events';
import * as edits from './edits.js';
import { type BalancerStatus, type Member, readStatus } from './status.js';

/** They are raised in the process that runs the health probes. */
export interface BalancerEvents {
  backendUp: [{ service: string; backend: string }];
  backendDown: [{ service: string; backend: string; failure: string }];
  /** No backend of the service is fit to take a new flow. */
  allDown: [{ service: string }];
  /** After `allDown`, one is again. */
  recovered: [{ service: string }];
}

/** Each change is atomic, and moves no flow of a backend that stays. */
export interface Balancer extends EventEmitter<BalancerEvents> {
  status(): BalancerStatus;
  /** Adds a service, or changes the given settings of one and adds its backends. Adding a backend again ends its drain. */
  add(service: edits.ServiceChange): Promise<void>;
  /** Removes backends, whose flows move, or else the whole service. */
  remove(service: edits.ServiceRef, backends?: edits.BackendRefs): Promise<void>;
  /** The backends keep their flows and get no new ones. */
  drain(service: edits.ServiceRef, backends: edits.BackendRefs): Promise<void>;
}

export function createApi(member: Member): Balancer {
  const methods: Omit<Balancer, keyof EventEmitter> = {
    status: () => readStatus(member),
    add: (service) => member.update((options) => edits.add(options, service)),
    remove: (service, backends) => member.update((options) => edits.remove(options, service, backends)),
    drain: (service, backends) => member.update((options) => edits.drain(options, service, backends)),
  };
  return Object.assign(new EventEmitter<BalancerEvents>(), methods);
}
