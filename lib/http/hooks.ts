import type { FastifyInstance } from 'fastify'
import type { AnyReply } from '../../types/core'
import { bindRequest } from '../ambient'
import type { Runner } from '../runner'
import { closeWatcher, isDisconnected } from './connection'
import { exchangeOf, kExchange, kHandlerStarted, kReply, routeOf, type Request } from './exchange'
import { Stage, type Proceed } from './gate'
import { inlineStep } from './inline'
import { intercept } from './intercept'
import { mustRefuse, refuse } from './overload'
import { isStream } from './payload'
import type { Route } from './route'
import { TerminateHooks } from './terminate'

// Fastify's events, passed on to the request's exchange. An ordinary request without work has none.

type Done = (error?: Error) => void

const closes = closeWatcher(function onClose (reply) {
  const request: Request = reply.request
  if (request[kExchange] !== undefined || !reply.raw.writableEnded) exchangeOf(request).watcher.onClose()
  routeOf(request).runner.requestEnded()
})

/** An injected stream that nobody reads to its end must not hold up a shutdown. */
export function onServerClosed (runner: Runner): void {
  closes.releaseInjected((reply) => routeOf(reply.request).runner === runner)
}

function watch (request: Request, reply: AnyReply): void {
  request[kReply] = reply
  request[kExchange]?.onReply(reply)
  routeOf(request).runner.requestBegan()
  closes.watch(reply)
}

/** Called by whichever of our hooks comes first: an earlier `onRequest` hook that replies skips ours. */
function admit (request: Request, reply: AnyReply, { hooks, settings }: Route): void {
  watch(request, reply)
  if (hooks.length > 0) {
    const exchange = exchangeOf(request)
    exchange.work.setHooks(exchange.hooks = new TerminateHooks(hooks, reply))
  }
  if (settings.inline) {
    const exchange = exchangeOf(request)
    exchange.addStep(Stage.inline, inlineStep(exchange))
  }
}

export function onRequest (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  // A scope that registered the plugin before its parent did has our hooks twice.
  if (request[kReply] !== undefined) return done()
  const route = routeOf(request, this)
  if (mustRefuse(route)) {
    watch(request, reply)
    return refuse(reply)
  }
  admit(request, reply, route)
  done(route.error)
}

export function bindAmbient (request: Request, _reply: AnyReply, done: Done): void {
  if (routeOf(request).settings.ambient) bindRequest(request)
  done()
}

export function onError (this: FastifyInstance, request: Request, reply: AnyReply, error: unknown, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  exchangeOf(request).watcher.onError(error)
  // While its handler channel has a subscriber, Fastify sets an error's status before the error
  // handler runs, and a redirect from there would go out with that status in place of 302.
  if (request[kHandlerStarted] && reply.statusCode >= 400) {
    intercept(reply, 'redirect', (redirect, [url, code]) => redirect(url, code ?? (reply.statusCode >= 400 ? 302 : reply.statusCode)))
  }
  done()
}

export function onSend (this: FastifyInstance, request: Request, reply: AnyReply, payload: unknown, done: (error: any, payload?: unknown) => void): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  // A stream is watched even without work: it may break, and only then defer.
  if (request[kExchange] === undefined && !isStream(payload)) done(null, payload)
  else exchangeOf(request).onSend(payload, done as Proceed)
}

export function onResponse (this: FastifyInstance, request: Request, reply: AnyReply, done: Done): void {
  if (request[kReply] === undefined) admit(request, reply, routeOf(request, this))
  request[kExchange]?.watcher.onResponse(reply)
  done()
}

export function onHandlerStart (message: unknown): void {
  const { request } = message as { request: Request }
  if (request[kReply] === undefined) return
  request[kHandlerStarted] = true
  request[kExchange]?.hooks?.captureContext()
}

export function onHandlerSettled (message: unknown): void {
  const { request, reply } = message as { request: Request, reply: AnyReply }
  if (request[kReply] === undefined) return
  // Fastify goes by the socket's state, which changes before its close event.
  if (isDisconnected(request) && !reply.raw.writableEnded) exchangeOf(request).watcher.onClose()
  request[kExchange]?.onHandlerSettled()
}
