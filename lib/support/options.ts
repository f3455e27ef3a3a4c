import type { DeferOptions, DeferRouteOptions, RunWithDeferOptions } from '../../types/core'
import * as is from './validate'

export const defaults = {
  always: false,
  timeout: 30_000,
  maxCallbacks: 1_000,
  ambient: false,
  inline: false,
  overflow: 'reject',
  concurrency: Infinity,
  maxPending: 10_000,
  shutdownTimeout: 30_000
} as const satisfies DeferOptions

export const outermostOnly = ['concurrency', 'maxPending', 'shutdownTimeout'] as const

export const routeRules: is.Rules<DeferRouteOptions> = {
  always: is.boolean,
  terminate: is.oneOrMany(is.func),
  timeout: is.timeout,
  maxCallbacks: is.limit,
  inline: is.boolean,
  overflow: is.oneOf('reject', 'drop'),
  succeeded: is.func
}

export const pluginRules: is.Rules<DeferOptions> = {
  ...routeRules,
  onError: is.func,
  ambient: is.boolean,
  waitUntil: is.func,
  concurrency: is.limit,
  maxPending: is.limit,
  shutdownTimeout: is.milliseconds
}

export const commandRules: is.Rules<RunWithDeferOptions<unknown>> = {
  succeeded: is.func,
  always: is.boolean,
  timeout: is.timeout,
  maxCallbacks: is.limit,
  onError: is.func,
  log: is.logger
}
