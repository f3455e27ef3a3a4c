import { defer } from './lib/ambient'
import { runWithDefer } from './lib/command'
import { DeferredCallback } from './lib/deferred/callback'
import { deferTransaction } from './lib/deferred/transaction'
import { plugin } from './lib/plugin'
import { DeferredCallbackCollection } from './lib/run/collection'
import type * as types from './types/core'

// The classes are exported with only their public members, which types/core.ts describes.
type PublicDeferredCallback = new (
  work: types.DeferredWork,
  nameOrOptions?: types.CallbackOptions | string | null,
  always?: boolean
) => types.DeferredCallback

const fastifyDefer = Object.assign(plugin, {
  default: plugin,
  fastifyDefer: plugin,
  defer,
  deferTransaction,
  runWithDefer,
  DeferredCallback: DeferredCallback as PublicDeferredCallback,
  DeferredCallbackCollection: DeferredCallbackCollection as new () => types.DeferredCallbackCollection
})

declare namespace fastifyDefer {
  export type AnyReply = types.AnyReply
  export type AnyRequest = types.AnyRequest
  export type CallbackOptions = types.CallbackOptions
  export type Defer<Result extends Outcome = Outcome> = types.Defer<Result>
  export type DeferContext<Result extends Outcome = Outcome> = types.DeferContext<Result>
  export type DeferOptions = types.DeferOptions
  export type DeferRouteOptions = types.DeferRouteOptions
  export type DeferStats = types.DeferStats
  export type DeferredCallback = types.DeferredCallback
  export type DeferredCallbackCollection = types.DeferredCallbackCollection
  export type DeferredFunction<Result extends Outcome = Outcome> = types.DeferredFunction<Result>
  export type ErrorDetails<Request = AnyRequest> = types.ErrorDetails<Request>
  export type Logger = types.Logger
  export type Outcome = types.Outcome
  export type RequestOutcome = types.RequestOutcome
  export type RunWithDeferOptions<Result = unknown> = types.RunWithDeferOptions<Result>
  export type TerminateHook<Request = AnyRequest, Reply = AnyReply> = types.TerminateHook<Request, Reply>
  export type TransactionOptions<Result = unknown> = types.TransactionOptions<Result>
}

export = fastifyDefer

// Node finds the named exports of a CommonJS module only in lines of this form.
module.exports.fastifyDefer = plugin
module.exports.defer = defer
module.exports.deferTransaction = deferTransaction
module.exports.runWithDefer = runWithDefer
module.exports.DeferredCallback = DeferredCallback
module.exports.DeferredCallbackCollection = DeferredCallbackCollection
