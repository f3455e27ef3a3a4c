import type { AnyReply } from '../../types/core'
import { isThenable } from '../support/async'
import { Exchange, kExchange, type Request } from './exchange'
import { prependHook, wrapHandlers, type ErrorHandler, type Hook, type RouteContext } from '../fastify/routes'
import { kOwner, kReply, kResult, noteSend } from './slots'

// What no hook shows: how a handler ends, and a response that has yet to reach our `onSend` hook. Nothing here alters either.

const exchangeOf = (request: Request): Exchange => request[kExchange] ?? new Exchange(request)

/** A not-found handler also serves routes outside the plugin's scope. */
const isOurs = (request: Request): boolean => request[kReply] !== undefined

export function follow (context: RouteContext, isFallback: boolean): void {
  wrapHandlers(context, isFallback ? followNotFoundHandler : followHandler, followErrorHandler)
  // Other hooks may be slow, so where there are any, one of ours comes first.
  if (context.preSerialization !== null) prependHook(context, 'preSerialization', deferOnReplyBegun)
  for (const name of ['onSend', 'onError'] as const) if ((context[name]?.length ?? 0) > 1) prependHook(context, name, deferOnReplyBegun)
}

/** Stands in for `reply.then`, which `await reply` and `return reply` call. */
export function onReplyAwaited (this: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
  if (this.sent && (this.request as Request)[kExchange] === undefined) fulfilled()
  else exchangeOf(this.request).onReplyAwaited(this, fulfilled, rejected)
}

function deferOnReplyBegun (request: Request, _reply: AnyReply, _payload: unknown, done: () => void): void {
  noteSend(request)
  request[kExchange]?.watcher.onResponseBegun()
  done()
}

function followHandler (handler: Hook): Hook {
  return function (this: unknown, request: Request, reply) {
    if (!isOurs(request)) return handler.call(this, request, reply)
    // A hook has answered. `reply.sent` may be false again, while a slow `onSend` hook after ours has that response.
    if (request[kExchange]?.gate?.hasHeld) return
    request[kResult] = null
    request[kExchange]?.onHandlerStart()
    const result = toPromise(request[kOwner]!.call(handler, this, request, reply), reply)
    request[kResult] = result instanceof Promise ? result : true
    request[kExchange]?.onHandlerReturned(result)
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
    if (isOurs(request)) exchangeOf(request).watcher.onError(error, reply)
    noteSend(request)
    return followResult(request, reply, handler(error, request, reply))
  }
}

function followResult (request: Request, reply: AnyReply, returned: unknown): unknown {
  const result = toPromise(returned, reply)
  if (isOurs(request)) exchangeOf(request).onOtherHandlerReturned(result)
  return result
}

/** Another thenable, such as a query builder, may do its work anew for each `then`, so it is asked only once. */
function toPromise (result: unknown, reply: AnyReply): unknown {
  if (result instanceof Promise || result === reply || !isThenable(result)) return result
  return new Promise((resolve, reject) => result.then(resolve, reject))
}
