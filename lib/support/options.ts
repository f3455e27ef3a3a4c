import type { DeferOptions, DeferRouteOptions, RunWithDeferOptions } from '../../types/core'
import { InvalidOption } from './errors'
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

/** These apply to the whole app, so a registration in an inner scope cannot set them. */
export function refuseAppWideOptions (options: DeferOptions): void {
  for (const key of ['concurrency', 'maxPending', 'shutdownTimeout'] as const) {
    if (!(key in options)) continue
    throw new InvalidOption(
      `fastify-defer: option '${key}' applies to the whole app, but a nested registration set it to ${options[key]}. ` +
      'Set it on the outermost registration.'
    )
  }
}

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
