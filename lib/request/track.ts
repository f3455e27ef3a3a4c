import type { FastifyInstance } from 'fastify'
import type { AnyReply, AnyRequest } from '../../types/core'
import { isDisconnected, restoreSocket } from '../fastify/connection'
import { contextOf, type RouteContext } from '../fastify/context'
import { watchForDestruction } from '../fastify/destroyed'
import { watchForHijack } from '../fastify/hijack'
import { replaceThen } from '../fastify/reply'
import { noteWrittenStatus } from '../fastify/written-status'
import type { Scheduler } from '../run/scheduler'
import { Route } from '../scope/route'
import { Connection, transportOf } from './connection'
import { followReply, onConnectionClosed } from './hang-up'
import { isStatusSettled } from './outcome'
import { createState, existingStateOf, type RequestState } from './state'
import { onReplyAwaited, wrapHandlers } from './wrap-handlers'

// A request is tracked from when we first see it until its response has finished or its connection has closed.
// Meanwhile a shutdown waits for it, and a hang-up is noticed.

const kRoute = Symbol('fastify-defer.route')

/** The tracked requests that came through `inject`. */
const injected = new Set<RequestState>()

/**
 * The request's state. The first call makes it, and starts to track the request. That call comes from one of our
 * hooks, or from a `defer` in a hook before ours.
 *
 * A hook passes its own `scope`, because `reply.callNotFound()` can move `request.server` out of our scope.
 */
export function stateOf (request: AnyRequest, scope?: FastifyInstance): RequestState {
  return existingStateOf(request) ?? startTracking(request, scope)
}

function startTracking (request: AnyRequest, scope: FastifyInstance | undefined): RequestState {
  const state = createState(request, routeOfContext(contextOf(request), scope))
  const transport = transportOf(request)
  if (transport === undefined) return state

  if (isDisconnected(request.raw)) {
    onConnectionClosed(state)
  } else {
    state.connection = Connection.watch(transport, request, onClose)
    state.route.scheduler.onRequestConnected()
  }
  return state
}

/** A route is set up at its first request, so that an app with thousands of routes boots no slower. */
function routeOfContext (context: RouteContext, scope = context.server): Route {
  // A fallback inherits the route of its not-found handler, which is not its own.
  const known: Route | undefined = context[kRoute]
  if (known?.context === context) return known

  wrapHandlers(context)
  context[kRoute] = new Route(scope, context)
  return context[kRoute]
}

/** Begins to watch the reply for the endings that `onResponse` does not show. */
export function trackReply (state: RequestState, reply: AnyReply): void {
  state.reply = reply
  state.raw = reply.raw

  watchForDestruction(reply.raw)
  watchForHijack(reply)
  replaceThen(reply, onReplyAwaited)
  if (!state.route.runtimeKeepsHead) noteWrittenStatus(reply.raw)

  if (state.hangUp !== undefined) followReply(state)
  else if (state.connection === undefined) trackInjected(state)
}

/** An injected request has no connection, so its response stands in for one. */
function trackInjected (state: RequestState): void {
  const { request, raw } = state
  injected.add(state)
  state.route.scheduler.awaitOnClose(state)
  state.connection = Connection.watch(raw!, request, onClose)

  // The stand-in socket of @fastify/websocket's `injectWS` ends without closing.
  if (request.raw.socket === undefined) raw!.socket?.once('end', () => onClose(request))
}

export function stopTracking (state: RequestState): void {
  const { connection, request } = state
  if (connection === undefined) return
  state.connection = undefined
  connection.remove(request)
  restoreSocket(request, connection.transport)

  const wasInjected = connection.transport === state.raw
  if (wasInjected) injected.delete(state)
  else state.route.scheduler.onRequestDisconnected()
}

/** Backs up `onResponse`, for a client that leaves. */
function onClose (request: AnyRequest): void {
  const state = stateOf(request)
  const isTracked = state.connection !== undefined
  if (isTracked) onConnectionClosed(state)
  stopTracking(state)
}

/** Closing the server does not end an injected stream that nobody reads, and that must not hold up a shutdown. */
export function closeInjectedStreams (scheduler: Scheduler): void {
  for (const state of injected) {
    if (state.route.scheduler === scheduler && isStatusSettled(state)) onClose(state.request)
  }
}
