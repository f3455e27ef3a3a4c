import type { AnyReply, AnyRequest } from '../../types/core'
import { fallbackOf, type ErrorHandler, type Handler, type RouteContext } from '../fastify/context'
import { wrapErrorHandlers, wrapHandler } from '../fastify/handlers'
import { prependHook, type HookDone } from '../fastify/hooks'
import { hasOtherSendHooks } from '../scope/send-hooks'
import { isThenable } from '../support/async'
import { isNodeStream } from '../support/payload'
import { failIfHijacked, followAsyncHandler, stopAwaitingIfIdle } from './hang-up'
import { existingStateOf, type RequestState } from './state'

// After a hang-up we need to know how far the app's code is, and no hook shows that. So we wrap the handlers, and watch
// `await reply` and the start of a response. The app runs as before, except that no handler starts after a hold.

export function wrapHandlers (context: RouteContext): void {
  wrapHandler(context, wrapRouteHandler)
  wrapErrorHandlers(context, wrapErrorHandler)
  watchReplyHooks(context)

  const fallback = fallbackOf(context)
  if (fallback === null) return
  wrapHandler(fallback, wrapNotFoundHandler)
  wrapErrorHandlers(fallback, wrapErrorHandler)
  watchReplyHooks(fallback)
}

/** There is none if our hooks have not seen the request, as when a route outside our scope calls `callNotFound`. */
function attachedStateOf (request: AnyRequest): RequestState | undefined {
  const state = existingStateOf(request)
  return state?.isAttached === true ? state : undefined
}

function wrapRouteHandler (handler: Handler): Handler {
  return function (this: unknown, request, reply) {
    const state = attachedStateOf(request)
    if (state === undefined) return handler.call(this, request, reply)

    // A hook has answered. `reply.sent` can be false again, while a slow `onSend` hook after ours has that response.
    if (state.interceptor?.hasEverHeld === true) return

    state.handlers.onRouteHandlerStarted()
    state.existingRunner?.captureAsyncContextForHooks()
    try {
      const result = promiseIfThenable(state.unitOfWork.run(handler, this, request, reply), reply)
      state.handlers.onRouteHandlerReturned(result)
      afterHandler(state, result)
      return result
    } catch (error) {
      state.handlers.onRouteHandlerThrew(error)
      if (state.hangUp !== undefined) failIfHijacked(state, error)
      throw error
    }
  }
}

function wrapNotFoundHandler (handler: Handler): Handler {
  return function (this: unknown, request, reply) {
    return afterLaterHandler(request, reply, handler.call(this, request, reply))
  }
}

function wrapErrorHandler (handler: ErrorHandler): ErrorHandler {
  return function (error, request, reply) {
    attachedStateOf(request)?.onError(error, reply)
    return afterLaterHandler(request, reply, handler(error, request, reply))
  }
}

function afterLaterHandler (request: AnyRequest, reply: AnyReply, returned: unknown): unknown {
  const result = promiseIfThenable(returned, reply)
  const state = attachedStateOf(request)
  if (state !== undefined) {
    state.handlers.onLaterHandlerReturned(result, state.error)
    afterHandler(state, result)
  }
  return result
}

function afterHandler (state: RequestState, result: unknown): void {
  if (!(result instanceof Promise)) stopAwaitingIfIdle(state)
  else if (state.hangUp !== undefined) followAsyncHandler(state, { result, errorAtCall: state.error })
}

/** A thenable such as a query builder does its work anew for each `then`. As a promise, it is asked only once. */
function promiseIfThenable (result: unknown, reply: AnyReply): unknown {
  if (result instanceof Promise || result === reply || !isThenable(result)) return result
  return new Promise((resolve, reject) => result.then(resolve, reject))
}

/** Stands in for `reply.then`, which `await reply` and `return reply` call. */
export function onReplyAwaited (this: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
  const state = existingStateOf(this.request)!
  const reply = state.interceptor?.replyToAwait() ?? this
  if (reply.sent) return fulfilled()

  state.handlers.awaitReply(reply, fulfilled, rejected)
  stopAwaitingIfIdle(state)
}

/** The app's own reply hooks may be slow. Where there are any, one of ours comes first and sees a response begin. */
function watchReplyHooks (context: RouteContext): void {
  const hasOtherErrorHooks = context.onError !== null && context.onError.length > 1
  if (context.preSerialization !== null) prependHook(context, 'preSerialization', deferOnResponseBegun)
  if (hasOtherSendHooks(context)) prependHook(context, 'onSend', deferOnResponseBegun)
  if (hasOtherErrorHooks) prependHook(context, 'onError', deferOnResponseBegun)
}

function deferOnResponseBegun (request: AnyRequest, _reply: AnyReply, payload: unknown, done: HookDone): void {
  const state = existingStateOf(request)
  state?.onResponseBegun()
  if (isNodeStream(payload)) state?.streams.watch(payload)
  done()
}
