import type { FastifyInstance } from 'fastify'
import type { AnyReply } from '../../types/core'
import { transactionsBegun } from '../deferred/transaction'
import type { Scheduler } from '../run/scheduler'
import { isThenable } from '../support/async'
import { Overloaded } from '../support/errors'
import { connectionOf, isDisconnected, unwatch, watch } from './connection'
import { Exchange, kConnection, kExchange, kReply, kResult, kRoute, kTransactionsBefore, type OnSendDone, type Request } from './exchange'
import { contextOf, fallbackOf, prependHook, wrapHandlers, type Hook, type RouteContext } from './internals'
import { isStream } from '../support/payload'
import { Route } from './route'

// One request from top to bottom. Fastify's events go to the request's exchange; an ordinary request without work has none.

type Done = (error?: Error) => void

/** A hook passes its own `scope`, because `reply.callNotFound()` can move `request.server` out of the plugin's reach. */
export function routeOf (request: Request, scope?: FastifyInstance): Route {
  return request[kRoute] ?? begin(request, scope)
}

export function exchangeOf (request: Request): Exchange {
  if (request[kRoute] === undefined) begin(request, undefined)
  return request[kExchange] ?? new Exchange(request, request[kRoute]!)
}

/** The first that we see of a request: one of our hooks, or a `defer` in a hook before ours. */
function begin (request: Request, scope: FastifyInstance | undefined): Route {
  const context = contextOf(request)
  // A fallback context inherits from that of its not-found handler.
  const route = request[kRoute] = (context[kRoute] as Route | undefined)?.context === context ? context[kRoute] : prepare(context, scope)
  request[kTransactionsBefore] = transactionsBegun()
  const connection = request[kConnection] = connectionOf(request)
  if (connection !== undefined) {
    route.scheduler.expectRequests(1)
    if (isDisconnected(request)) onClose(request)
    else watch(connection, request, onClose)
  }
  return route
}

/** At its first request, a route is made to tell of what no hook shows. */
function prepare (context: RouteContext, scope = context.server): Route {
  const fallback = fallbackOf(context)
  wrapHandlers(context, followHandler, followErrorHandler)
  if (fallback !== null) wrapHandlers(fallback, followNotFoundHandler, followErrorHandler)
  for (const each of fallback === null ? [context] : [context, fallback]) {
    // Other hooks may be slow or may fail, so where there are any, one of ours comes first.
    if (each.preSerialization !== null) prependHook(each, 'preSerialization', onSending)
    for (const name of ['onSend', 'onError'] as const) if ((each[name]?.length ?? 0) > 1) prependHook(each, name, onSending)
    if (each === fallback || each.onResponse?.length !== 1) prependHook(each, 'onResponse', onResponse.bind(scope))
  }
  return (context[kRoute] = new Route(scope, context))
}

export function onRequest (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (request[kReply] !== undefined) return done()
  const route = routeOf(request, this)
  if (route.bringsWork && route.scheduler.refuses(route.settings.overflow)) return refuse(request, reply, route)
  admit(request, reply, route)
  done(route.error)
}

const overloaded = new Overloaded()
const overloadedBody = JSON.stringify({ statusCode: 503, code: overloaded.code, error: 'Service Unavailable', message: overloaded.message })

/** Answers directly, as Fastify does while it closes: the error handler would log every one of these. */
function refuse (request: Request, reply: AnyReply, route: Route): void {
  attach(request, reply)
  const exchange = exchangeOf(request)
  exchange.run.refused = true
  route.scheduler.reject(exchange, overloaded)
  reply.code(503).header('retry-after', 1).type('application/json; charset=utf-8').send(overloadedBody)
}

/** Called by whichever of our hooks comes first: an earlier `onRequest` hook that replies skips ours. */
function admit (request: Request, reply: AnyReply, route: Route): void {
  attach(request, reply)
  if (route.hooks.length > 0) exchangeOf(request).run.addHooks(route.hooks)
}

const injected = new Set<Request>()

function attach (request: Request, reply: AnyReply): void {
  request[kReply] = reply
  request[kExchange]?.watcher.attach(reply.raw)
  reply.then = onReplyAwaited
  if (request[kConnection] !== undefined) return

  injected.add(request)
  exchangeOf(request).expect(true)
  watch(request[kConnection] = reply.raw, request, onClose)
  // The stand-in socket of @fastify/websocket's `injectWS` ends without closing.
  if (request.raw.socket === undefined) reply.raw.socket?.once('end', () => onClose(request))
}

function followHandler (handler: Hook): Hook {
  return function (this: unknown, request: Request, reply) {
    if (request[kReply] === undefined) return handler.call(this, request, reply)
    // A hook has answered. `reply.sent` may be false again, while a slow `onSend` hook after ours has that response.
    if (request[kExchange]?.wasHeld) return
    request[kResult] = null
    request[kExchange]?.onHandlerStart()
    const result = toPromise(handler.call(this, request, reply), reply)
    request[kResult] = result instanceof Promise ? result : true
    request[kExchange]?.onResult(result, reply)
    return result
  }
}

function followNotFoundHandler (handler: Hook): Hook {
  return function (this: unknown, request, reply) {
    return followResult(request, reply, () => handler.call(this, request, reply))
  }
}

function followErrorHandler (handler: (error: unknown, request: Request, reply: AnyReply) => unknown): typeof handler {
  return (error, request, reply) => followResult(request, reply, () => {
    request[kExchange]?.onError(error, reply)
    return handler(error, request, reply)
  })
}

function followResult (request: Request, reply: AnyReply, call: () => unknown): unknown {
  if (request[kReply] === undefined) return call()
  const exchange = exchangeOf(request)
  const result = toPromise(call(), reply)
  exchange.onResult(result, reply)
  return result
}

/** Another thenable, such as a query builder, may do its work anew for each `then`, so it is asked only once. */
function toPromise (result: unknown, reply: AnyReply): unknown {
  if (result instanceof Promise || result === reply || !isThenable(result)) return result
  return new Promise((resolve, reject) => result.then(resolve, reject))
}

function onReplyAwaited (this: AnyReply, fulfilled: () => void, rejected: (error: Error) => void): void {
  if (this.sent && (this.request as Request)[kExchange] === undefined) fulfilled()
  else exchangeOf(this.request).onReplyAwaited(this, fulfilled, rejected)
}

export function onError (this: FastifyInstance, request: Request, reply: AnyReply, _error: unknown, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  done()
}

function onSending (request: Request, _reply: AnyReply, _payload: unknown, done: Done): void {
  if (request[kRoute] !== undefined) exchangeOf(request).onSending()
  done()
}

export function onSend (this: FastifyInstance, request: Request, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  // A stream is watched even without work: it may break, and only then defer.
  if (request[kExchange] === undefined && !isStream(payload)) done(null, payload)
  else exchangeOf(request).onSend(reply, payload, done)
}

export function onResponse (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  // HTTP/2 also fires this for a reset stream, with status 200, while the handler is still at work.
  if (request[kExchange]?.watcher.onResponse() ?? reply.raw.writableEnded) letGo(request)
  done()
}

/** Backs up `onResponse`, which does not fire when the client leaves. */
function onClose (request: Request): void {
  exchangeOf(request).watcher.onClose()
  letGo(request)
}

function letGo (request: Request): void {
  const connection = request[kConnection]
  if (connection === null) return
  request[kConnection] = null
  unwatch(connection!, request)
  if (injected.size === 0 || !injected.delete(request)) request[kRoute]!.scheduler.expectRequests(-1)
}

/** An injected stream that nobody reads to its end must not hold up a shutdown. */
export function onServerClosed (scheduler: Scheduler): void {
  for (const request of injected) {
    if (routeOf(request).scheduler === scheduler && exchangeOf(request).watcher.hasBegunToWrite) onClose(request)
  }
}
