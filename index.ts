import { defer, runWithDefer } from './lib/ambient'
import { DeferredCallback } from './lib/callback'
import { DeferredCallbackCollection } from './lib/collection'
import { plugin } from './lib/plugin'
import type * as types from './types/core'

const fastifyDefer = Object.assign(plugin, {
  default: plugin,
  fastifyDefer: plugin,
  defer,
  runWithDefer,
  DeferredCallback,
  DeferredCallbackCollection
})

declare namespace fastifyDefer {
  export type DeferredCallback = InstanceType<typeof DeferredCallback>
  export type DeferredCallbackCollection = InstanceType<typeof DeferredCallbackCollection>
  export type CallbackOptions = types.CallbackOptions
  export type DeferContext = types.DeferContext
  export type DeferOptions = types.DeferOptions
  export type DeferRouteOptions = types.DeferRouteOptions
  export type DeferStats = types.DeferStats
  export type DeferredFunction = types.DeferredFunction
  export type Outcome = types.Outcome
  export type RunWithDeferOptions<Result = unknown> = types.RunWithDeferOptions<Result>
  export type TerminateHook = types.TerminateHook
}

export = fastifyDefer

// Node finds the named exports of a CommonJS module only in lines of this form.
module.exports.fastifyDefer = plugin
module.exports.defer = defer
module.exports.runWithDefer = runWithDefer
module.exports.DeferredCallback = DeferredCallback
module.exports.DeferredCallbackCollection = DeferredCallbackCollection
