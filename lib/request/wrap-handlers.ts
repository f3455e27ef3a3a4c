import type { AnyReply } from '../../types/core'
import { prependHook, wrapHandlers, type ErrorHandler, type Hook, type RouteContext } from '../fastify/routes'
import { isThenable } from '../support/async'
import { isNodeStream } from '../support/payload'
import { Exchange, type Request } from './exchange'
import { hasOtherSendHooks } from '../scope/send-hooks'
import { kSlots } from './slots'

// What no hook shows: how a handler ends, and a response that has yet to reach our `onSend` hook. Nothing here alters either.

/** Missing where a not-found handler serves a route outside the plugin's scope. */
function ownExchange (request: Request): Exchange | undefined {
  const slots = request[kSlots]
  if (slots?.reply !== undefined) return slots.exchange ?? new Exchange(request, slots)
}

export function follow (context: RouteContext, isFallback: boolean): void {
  wrapHandlers(context, isFallback ? followNotFoundHandler : followHandler, followErrorHandler)
  // Other hooks may be slow, so where there are any, one of ours comes first.
  if (context.preSerialization !== null) prependHook(context, 'preSerialization', deferOnReplyBegun)
  if (hasOtherSendHooks(context)) prependHook(context, 'onSend', deferOnReplyBegun)
  if (context.onError !== null && context.onError.length > 1) prependHook(context, 'onError', deferOnReplyBegun)
}

/** Stands in for `reply.then`, which `await reply` and `return reply` call. */
export function onReplyAwaited (this: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
  if (this.sent && (this.request as Request)[kSlots]!.exchange === undefined) fulfilled()
  else ownExchange(this.request)!.onReplyAwaited(this, fulfilled, rejected)
}

function deferOnReplyBegun (request: Request, _reply: AnyReply, payload: unknown, done: () => void): void {
  const slots = request[kSlots]
  if (slots !== undefined) slots.sends++
  slots?.exchange?.watcher.onResponseBegun()
  if (isNodeStream(payload)) ownExchange(request)?.watchStream(payload)
  done()
}

function followHandler (handler: Hook): Hook {
  return function (this: unknown, request: Request, reply) {
    const slots = request[kSlots]
    if (slots?.reply === undefined) return handler.call(this, request, reply)
    // A hook has answered. `reply.sent` may be false again, while a slow `onSend` hook after ours has that response.
    if (slots.exchange?.gate?.hasHeld) return
    slots.result = null
    slots.exchange?.onHandlerStart()
    let result
    try {
      result = toPromise(slots.owner.call(handler, this, request, reply), reply)
    } catch (error) {
      if (reply.sent && !reply.raw.headersSent) ownExchange(request)!.onThrownAfterSent(error)
      throw error
    }
    slots.result = result instanceof Promise ? result : true
    slots.exchange?.onHandlerReturned(result)
    return result
  }
}

function followNotFoundHandler (handler: Hook): Hook {
  return function (this: unknown, request, reply) {
    return followResult(request, reply, handler.call(this, request, reply))
  }
}

function followErrorHandler (handler: ErrorHandler): ErrorHandler {
  return (error, request, reply) => {
    ownExchange(request)?.onError(error, reply)
    return followResult(request, reply, handler(error, request, reply))
  }
}

function followResult (request: Request, reply: AnyReply, returned: unknown): unknown {
  const result = toPromise(returned, reply)
  ownExchange(request)?.onOtherHandlerReturned(result)
  return result
}

/** Another thenable, such as a query builder, may do its work anew for each `then`, so it is asked only once. */
function toPromise (result: unknown, reply: AnyReply): unknown {
  if (result instanceof Promise || result === reply || !isThenable(result)) return result
  return new Promise((resolve, reject) => result.then(resolve, reject))
}
