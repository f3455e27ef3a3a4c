import type { FastifyInstance } from 'fastify'
import type { AnyReply } from '../../types/core'
import { isTrackingOwners } from '../deferred/owner'
import { hijack } from '../fastify/hijack'
import { noteWrittenStatus } from '../fastify/node'
import { contextOf, fallbackOf, prependHook, type RouteContext } from '../fastify/routes'
import type { Scheduler } from '../run/scheduler'
import { Overloaded } from '../support/errors'
import { isStream } from '../support/payload'
import { watchForBreak } from './breaks'
import { connectionOf, isDisconnected, restoreSocket, unwatch, watch } from './connection'
import { Exchange, type Request } from './exchange'
import { follow, onReplyAwaited } from './wrap-handlers'
import type { OnSendDone } from './interceptor'
import { Route } from '../scope/route'
import { kSlots, newSlots } from './slots'

// One request from top to bottom. Fastify's events go to the request's exchange; an ordinary request without work has none.

const kRoute = Symbol('fastify-defer.route')

type Done = (error?: Error) => void
type Slots = NonNullable<Request[typeof kSlots]>

/** A hook passes its own `scope`, because `reply.callNotFound()` can move `request.server` out of the plugin's reach. */
function slotsOf (request: Request, scope?: FastifyInstance): Slots {
  return request[kSlots] ?? begin(request, scope)
}

export function routeOf (request: Request): Route {
  return slotsOf(request).route
}

export function exchangeOf (request: Request): Exchange {
  const slots = slotsOf(request)
  return slots.exchange ?? new Exchange(request, slots)
}

/** The first that we see of a request: one of our hooks, or a `defer` in a hook before ours. */
function begin (request: Request, scope: FastifyInstance | undefined): Slots {
  const context = contextOf(request)
  const known: Route | undefined = context[kRoute]
  // A fallback context inherits from that of its not-found handler.
  const route = known?.context === context ? known : prepare(context, scope)
  const connection = connectionOf(request)
  const slots = request[kSlots] = newSlots(route, connection) as Slots
  if (connection !== undefined) {
    route.scheduler.countConnected(1)
    if (isDisconnected(request)) onClose(request)
    else watch(connection, request, onClose)
  }
  return slots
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
  const slots = slotsOf(request, this)
  const { route } = slots
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (slots.reply !== undefined) return done()
  if (route.bringsWork && route.scheduler.refuses(route.settings.overflow)) return refuse(request, reply, slots)
  admit(request, reply, slots)
  if (isTrackingOwners()) slots.owner.call(done, undefined, route.error, undefined)
  else done(route.error)
}

const overloaded = new Overloaded()
const overloadedBody = JSON.stringify({ statusCode: 503, code: overloaded.code, error: 'Service Unavailable', message: overloaded.message })

/** Answers directly, as Fastify does while it closes: the error handler would log every one of these. */
function refuse (request: Request, reply: AnyReply, slots: Slots): void {
  attach(request, reply, slots)
  const exchange = exchangeOf(request)
  exchange.run.refused = true
  slots.route.scheduler.reject(exchange, overloaded)
  reply.code(503).header('retry-after', 1).type('application/json; charset=utf-8').send(overloadedBody)
}

/** Called by whichever of our hooks comes first: an earlier `onRequest` hook that replies skips ours. */
function admit (request: Request, reply: AnyReply, slots: Slots): void {
  attach(request, reply, slots)
  if (slots.route.hooks.length > 0) exchangeOf(request).run.addHooks(slots.route.hooks)
}

function admitted (request: Request, reply: AnyReply, scope: FastifyInstance): Slots {
  const slots = slotsOf(request, scope)
  if (slots.reply === undefined) admit(request, reply, slots)
  return slots
}

const injected = new Set<Request>()

function attach (request: Request, reply: AnyReply, slots: Slots): void {
  const { raw } = slots.reply = reply
  watchForBreak(raw)
  if (!slots.route.keepsHead) noteWrittenStatus(raw)
  slots.exchange?.attach(raw)
  reply.then = onReplyAwaited
  reply.hijack = hijack
  if (slots.connection !== undefined) return

  injected.add(request)
  exchangeOf(request).expect(true)
  watch(slots.connection = raw, request, onClose)
  // The stand-in socket of @fastify/websocket's `injectWS` ends without closing.
  if (request.raw.socket === undefined) raw.socket?.once('end', () => onClose(request))
}

export function deferOnError (this: FastifyInstance, request: Request, reply: AnyReply, _error: unknown, done: Done): void {
  admitted(request, reply, this)
  done()
}

export function deferOnSend (this: FastifyInstance, request: Request, reply: AnyReply, payload: unknown, done: OnSendDone): void {
  const slots = admitted(request, reply, this)
  // A stream is watched even without work: it may break, and only then defer.
  if (slots.exchange !== undefined || isStream(payload)) return (slots.exchange ?? exchangeOf(request)).passResponse(reply, payload, done)
  done(null, payload)
  if (!reply.raw.writableEnded) slots.sends++
}

export function deferOnResponse (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  const slots = admitted(request, reply, this)
  // HTTP/2 also fires this for a reset stream, with status 200, while the handler is still at work.
  if (slots.exchange?.watcher.onResponse() ?? reply.raw.writableEnded) {
    slots.owner.hasEnded = true
    letGo(request, slots)
  }
  done()
}

/** Backs up `onResponse`, which does not fire when the client leaves. */
function onClose (request: Request): void {
  exchangeOf(request).onClose()
  letGo(request, slotsOf(request))
}

function letGo (request: Request, slots: Slots): void {
  const { connection } = slots
  if (connection === null) return
  slots.connection = null
  unwatch(connection!, request)
  restoreSocket(request, connection)
  if (injected.size === 0 || !injected.delete(request)) slots.route.scheduler.countConnected(-1)
}

/** An injected stream that nobody reads to its end must not hold up a shutdown. */
export function onServerClosed (scheduler: Scheduler): void {
  for (const request of injected) {
    if (routeOf(request).scheduler === scheduler && exchangeOf(request).watcher.hasBegunToWrite) onClose(request)
  }
}
