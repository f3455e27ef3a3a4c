import type { FastifyInstance } from 'fastify'
import type { AnyReply } from '../../types/core'
import { isTrackingOwners, Owner } from '../deferred/owner'
import { noteWrittenStatus } from '../fastify/node'
import type { Scheduler } from '../run/scheduler'
import { Overloaded } from '../support/errors'
import { isStream } from '../support/payload'
import { watchForBreak } from './breaks'
import { connectionOf, isDisconnected, restoreSocket, unwatch, watch } from './connection'
import { Exchange, kExchange, type Request } from './exchange'
import { follow, onReplyAwaited } from './follow'
import { contextOf, fallbackOf, outsideTry, prependHook, type RouteContext } from '../fastify/routes'
import type { OnSendDone } from './gate'
import { declarations, Route } from './route'
import { kConnection, kOwner, kReply, kRoute, noteSend } from './slots'

// One request from top to bottom. Fastify's events go to the request's exchange; an ordinary request without work has none.

type Done = (error?: Error) => void

/** A hook passes its own `scope`, because `reply.callNotFound()` can move `request.server` out of the plugin's reach. */
export function routeOf (request: Request, scope?: FastifyInstance): Route {
  return request[kRoute] ?? begin(request, scope)
}

export function exchangeOf (request: Request): Exchange {
  if (request[kRoute] === undefined) begin(request, undefined)
  return request[kExchange] ?? new Exchange(request)
}

/** The first that we see of a request: one of our hooks, or a `defer` in a hook before ours. */
function begin (request: Request, scope: FastifyInstance | undefined): Route {
  const context = contextOf(request)
  // A fallback context inherits from that of its not-found handler.
  const route = request[kRoute] = (context[kRoute] as Route | undefined)?.context === context ? context[kRoute] : prepare(context, scope)
  request[kOwner] = new Owner()
  const connection = request[kConnection] = connectionOf(request)
  if (connection !== undefined) {
    route.scheduler.countConnected(1)
    if (isDisconnected(request)) onClose(request)
    else watch(connection, request, onClose)
  }
  return route
}

/** A route is set up at its first request, because `onRoute` does not see them all. */
function prepare (context: RouteContext, scope = context.server): Route {
  const fallback = fallbackOf(context)
  for (const each of fallback === null ? [context] : [context, fallback]) {
    follow(each, each === fallback)
    // An earlier `onResponse` hook may fail or never end, and a not-found handler may be outside our scope.
    if (each === fallback || each.onResponse?.length !== 1) prependHook(each, 'onResponse', deferOnResponse.bind(scope))
  }
  return (context[kRoute] = new Route(scope, context))
}

export function deferOnRequest (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (request[kReply] !== undefined) return done()
  const route = routeOf(request, this)
  if (route.bringsWork && route.scheduler.refuses(route.settings.overflow)) return refuse(request, reply, route)
  admit(request, reply, route)
  if (isTrackingOwners()) request[kOwner]!.call(done, undefined, route.error, undefined)
  else done(route.error)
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
  watchForBreak(reply.raw)
  if (!request[kRoute]!.keepsHead) noteWrittenStatus(reply.raw)
  request[kExchange]?.attach(reply.raw)
  reply.then = onReplyAwaited
  if (request[kConnection] !== undefined) return

  injected.add(request)
  exchangeOf(request).expect(true)
  watch(request[kConnection] = reply.raw, request, onClose)
  // The stand-in socket of @fastify/websocket's `injectWS` ends without closing.
  if (request.raw.socket === undefined) reply.raw.socket?.once('end', () => onClose(request))
}

export function deferOnError (this: FastifyInstance, request: Request, reply: AnyReply, _error: unknown, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  done()
}

export function deferOnSend (this: FastifyInstance, request: Request, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  // A stream is watched even without work: it may break, and only then defer.
  if (request[kExchange] !== undefined || isStream(payload)) return exchangeOf(request).passResponse(reply, payload, done)
  done(null, payload)
  if (!reply.raw.writableEnded) noteSend(request)
}

const onlyOnSend = outsideTry(deferOnSend)

/** On a route whose only `onSend` hooks are ours, `reply.send` has to throw as it does without any. */
export function keepSendThrowing (contexts: readonly RouteContext[]): void {
  for (const context of contexts) {
    const ours = declarations.chain(context.server).filter(({ scheduler }) => scheduler !== undefined).length
    if (ours > 0 && context.onSend?.length === ours) context.onSend.splice(0, ours, onlyOnSend.bind(context.server)) // in place, because the fallback context shares the list
  }
}

export function deferOnResponse (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  // HTTP/2 also fires this for a reset stream, with status 200, while the handler is still at work.
  if (request[kExchange]?.watcher.onResponse() ?? reply.raw.writableEnded) {
    request[kOwner]!.hasEnded = true
    letGo(request)
  }
  done()
}

/** Backs up `onResponse`, which does not fire when the client leaves. */
function onClose (request: Request): void {
  exchangeOf(request).onClose()
  letGo(request)
}

function letGo (request: Request): void {
  const connection = request[kConnection]
  if (connection === null) return
  request[kConnection] = null
  unwatch(connection!, request)
  restoreSocket(request, connection)
  if (injected.size === 0 || !injected.delete(request)) request[kRoute]!.scheduler.countConnected(-1)
}

/** An injected stream that nobody reads to its end must not hold up a shutdown. */
export function onServerClosed (scheduler: Scheduler): void {
  for (const request of injected) {
    if (routeOf(request).scheduler === scheduler && exchangeOf(request).watcher.hasBegunToWrite) onClose(request)
  }
}
