/** The module hooks that own-core.ts registers, once for each plugin that needs them. */
import type { InitializeHook, ResolveHook } from 'node:module';

let urls: { plugin: string; host: string };

export const initialize: InitializeHook<typeof urls> = (data) => {
  urls = data;
};

export const resolve: ResolveHook = (specifier, context, next) => {
  const isLent = /^@xdpchain\/core(\/|$)/.test(specifier) && context.parentURL?.startsWith(urls.plugin);
  return next(specifier, isLent ? { ...context, parentURL: urls.host } : context);
};
